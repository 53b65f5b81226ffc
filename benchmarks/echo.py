"""The least that an asyncio service can do on each transport: python -m benchmarks.echo udp|mqtt PORT."""

import asyncio
import socket
import sys

import aiomqtt


class Echo(asyncio.DatagramProtocol):
    def connection_made(self, transport: asyncio.DatagramTransport) -> None:
        self.transport = transport

    def datagram_received(self, data: bytes, address: object) -> None:
        self.transport.sendto(data, address)


async def main(transport: str, port: int) -> None:
    if transport == "udp":
        await asyncio.get_running_loop().create_datagram_endpoint(Echo, local_addr=("127.0.0.1", port))
        await asyncio.Event().wait()
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client("127.0.0.1", port, socket_options=no_delay) as client:
        await client.subscribe("echo/in")
        await client.publish("echo/ready", b"1", retain=True)
        async for message in client.messages:
            await client.publish("echo/out", message.payload)


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], int(sys.argv[2])))
