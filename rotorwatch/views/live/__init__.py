"""`rotorwatch watch --web`: what is heard on a broker, as a page."""
