"""Reading a report in the browser."""


def drawn(page):
    page.wait_for_selector("body[aria-busy=false]", timeout=60_000)
    return page


def traces(page, caption):
    """What Plotly was given for the plot with this caption."""
    return page.get_by_role("img", name=caption, exact=True).evaluate("plot => plot.data")


def values(trace):
    return [value for value in trace["y"] if value is not None]


def time_axes(page):
    """The different spans that the plots against time show."""
    return set(map(tuple, page.locator(".curves, .flags").evaluate_all("all => all.map(p => p.layout.xaxis.range)")))


def first_screen(page):
    """The text of the heading, the scope and the findings that are wholly in view without scrolling."""
    seen = "all => all.filter(e => e.getBoundingClientRect().bottom <= innerHeight).map(e => e.innerText).join('\\n')"
    return page.locator("h1, .scope, .finding p").evaluate_all(seen)
