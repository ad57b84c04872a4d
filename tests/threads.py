"""Run one program for each agent, in threads that share nothing but a transport which records all."""

from concurrent.futures import ThreadPoolExecutor
from queue import Queue


class Threads:
    def __init__(self, rank, size, mail):
        self.rank, self.size, self._mail = rank, size, mail
        self.rounds = []
        """For each exchange, how many numbers went to each rank."""

    def exchanger(self, send, receive):
        def exchange():
            self.rounds.append({rank: len(buffer) for rank, buffer in send.items()})
            for rank, buffer in send.items():
                self._mail[self.rank, rank].put(buffer.copy())
            for rank, buffer in receive.items():
                buffer[:] = self._hear(rank)

        return exchange

    def announce(self, value):
        assert value.dtype == "uint8"
        for rank in range(self.size):
            self._mail[self.rank, rank].put(value.copy())
        return [self._hear(rank) for rank in range(self.size)]

    def _hear(self, rank):
        if (message := self._mail[rank, self.rank].get(timeout=200)) is None:
            raise ConnectionError(f"agent {rank} has ended")
        return message


def in_threads(count, program):
    """What `program(transport)` returns in each thread. If any fails, the first cause is raised."""
    mail = {(i, j): Queue() for i in range(count) for j in range(count)}

    def run(rank):
        try:
            return program(Threads(rank, count, mail))
        finally:
            for other in range(count):
                mail[rank, other].put(None)

    with ThreadPoolExecutor(count) as pool:
        runs = [pool.submit(run, rank) for rank in range(count)]
    runs_by_blame = sorted(runs, key=lambda each: isinstance(each.exception(), ConnectionError))
    for each in runs_by_blame:
        each.result()
    return [each.result() for each in runs]
