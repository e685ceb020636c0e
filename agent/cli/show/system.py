"""The view of the router's own health."""

import time
from datetime import datetime

from agent.cli.client.gnmi import Client
from agent.cli.client.paths import MPLS, SYSTEM
from agent.cli.client.state import Row, Tree, entries, number, read, value_at
from agent.cli.output import duration, print_fields, print_notes, print_table, text, wrapped
from agent.cli.show.display import TOTALS, Counters


def read_system(client: Client) -> Row:
    system = read(client, SYSTEM, "version", "processes", "lsrd-mpls:dataplane")
    mpls = read(client, MPLS, "lsrd-mpls:lfib/drops", "mpls-label-blocks/lsrd-mpls:fecs-without-label")
    problems = value_at(system, "dataplane/problems") or []
    if waiting := value_at(mpls, "mpls-label-blocks/fecs-without-label"):
        problems.append(f"{waiting} FECs have no label, since the label blocks are full")
    return {
        "version": system.get("version"),
        "dataplane": value_at(system, "dataplane/type"),
        "dataplane-reason": value_at(system, "dataplane/reason"),
        "processes": [_process_row(process) for process in entries(system, "processes/process")],
        "drops": {drop["reason"]: int(drop["packets"]) for drop in entries(mpls, "lfib/drops/drop")},
        "problems": problems,
    }


def _process_row(process: Tree) -> Row:
    return {
        **{name: process.get(name) for name in ("name", "status", "pid", "start-time", "restarts", "last-failure")},
        "cpu-milliseconds": number(process.get("cpu-time")),
        "memory-bytes": number(process.get("memory")),
    }


def print_system(view: Row, counters: Counters = TOTALS) -> None:
    dataplane = f"data plane {text(view['dataplane'])} ({text(view['dataplane-reason'])})"
    print(wrapped(f"lsrd {text(view['version'])}, {dataplane}"), end="\n\n")
    rows = []
    for process in view["processes"]:
        started, cpu, memory = process["start-time"], process["cpu-milliseconds"], process["memory-bytes"]
        up = duration(time.time() - datetime.fromisoformat(started).timestamp()) if started else None
        cpu = counters.value(process["pid"], cpu)
        cpu_text = None if cpu is None else f"{cpu / 1000:.1f} s" if counters is TOTALS else f"{cpu / 10:.0f}%"
        usage = [cpu_text, memory and f"{memory >> 20} MiB"]
        rows.append(
            [
                process["name"],
                process["status"],
                process["pid"],
                up,
                *usage,
                process["restarts"],
                process["last-failure"],
            ]
        )
    print_table(["PROCESS", "STATUS", "PID", "UP", "CPU", "MEMORY", "RESTARTS", "LAST FAILURE"], rows, "No processes.")
    drops = {reason: counters.value(reason, packets) for reason, packets in view["drops"].items()}
    title = "Dropped packets" if counters is TOTALS else "Dropped packets a second"
    print_fields(title, {reason: shown for reason, shown in drops.items() if view["drops"][reason]})
    print_notes("Problems", view["problems"])
    if view["dataplane"] and not view["problems"]:
        print("\nNo problems found on this host.")
