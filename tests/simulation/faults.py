"""The faults. Each is a coroutine that gets the night and a length in seconds, and says what it may cost."""

import asyncio
import sqlite3

from streamsleep.store.sqlite import FILE_NAME


async def disk(night, seconds):
    kind = night.choose("disk", "full", "locked", "hung")
    if kind == "hung":
        night.loop.threads_hang_until = max(night.loop.threads_hang_until, night.loop.time() + seconds)
    else:
        night.disk.fault = sqlite3.SQLITE_FULL if kind == "full" else sqlite3.SQLITE_BUSY
        await asyncio.sleep(seconds)
        night.disk.fault = None


async def broker(night, seconds):
    kind = night.choose("broker", "cut", "cut silently", "down", "restarted")
    networks = night.networks if kind in ("down", "restarted") else [night.network]
    # A silent cut passes for a silent headband until a ping goes unanswered.
    night.may_change_labels |= kind in ("cut silently", "restarted")
    night.may_lose_samples |= kind == "restarted"
    for network in networks:
        network.cut(silently=kind == "cut silently")
    if kind == "restarted":
        night.network.router.clear()
    night.broker_is_away = True
    await asyncio.sleep(seconds)
    night.broker_is_away = False
    for network in night.networks:
        if not (network is night.network and night.is_being_killed):
            network.restore()


async def source(night, seconds):
    night.headband.fault = kind = night.choose("source", "drop", "repeat", "junk", "swap", "stall")
    night.may_change_labels |= kind in ("drop", "stall", "swap")
    night.may_lose_samples |= kind in ("drop", "swap")
    await asyncio.sleep(seconds)
    night.headband.fault = None


async def model(night, seconds):
    night.model.fault, night.may_change_labels = night.choose("model", "embedder", "encoder", "nan"), True
    await asyncio.sleep(seconds)
    night.model.fault = None


async def sink(night, seconds):
    night.choose("sink", "raises")
    night.sink.is_failing = True
    await asyncio.sleep(seconds)
    night.sink.is_failing = False


async def terminal(night, seconds):
    night.choose("terminal", "paused")
    night.terminal.flowing.clear()
    await asyncio.sleep(seconds)
    night.terminal.flowing.set()


async def restart(night, seconds):
    kind = night.choose("restart", "kill", "kill", "stop", "stop", "kill and truncate")
    async with night.restarting:
        await (night.stop_scorer() if kind == "stop" else night.kill_scorer())
        if kind == "kill and truncate":
            for file in night.folder.glob(f"{FILE_NAME}-*"):
                file.unlink()
            (night.folder / FILE_NAME).write_bytes((night.folder / FILE_NAME).read_bytes()[:5000] or b"torn")
            night.has_lost_the_store = True
        await asyncio.sleep(seconds / 2)
        night.start_scorer()


async def clock(night, seconds):
    kind = night.choose("clock", "suspended", "set forward", "set back")
    async with night.restarting:  # To a scorer that is not running, a step is the same as time that passed.
        await night.has_saved_lately()
        if kind == "suspended":
            night.clock.slept_s += seconds
        else:
            night.clock.origin += seconds * (10 if kind == "set forward" else -1)
        await night.has_saved_lately()


FAULTS = (disk, broker, source, model, sink, terminal, restart, clock)
