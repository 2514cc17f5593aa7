#!/usr/bin/python3
"""tap-agent's metrics, with promtool and a real Prometheus."""

import json
import re
import signal
import socket
import subprocess
import urllib.parse
import urllib.request
from pathlib import Path

from aged_pool import AgedPool, SlowDisk
from harness import (KIB, MIB, PATIENCE, assert_equal, free_port, main, nbd_errno, random_bytes,
                     test, wait_until)

MONITORING = Path(__file__).resolve().parents[2] / "config/monitoring"
HOSTILE_NAME = 'a"} 1\ntapstack_up{b="\\ \x1b[2J é'


def fetch(port, path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}{path}", timeout=PATIENCE) as reply:
        return reply.read().decode()


def try_fetch(port, path):
    try:
        return fetch(port, path)
    except OSError:
        return None


def start_agent(host):
    port = free_port()
    (host.folder / "policy.yaml").write_text("guests: {vm: {reserve: {iops: 500}}}\n")
    agent = host.spawn("tap-agent", "-p", "policy.yaml", "--metrics", f"127.0.0.1:{port}")
    wait_until(lambda: try_fetch(port, "/metrics"), "the agent")
    return port, agent


def samples(port):
    lines = (line for line in fetch(port, "/metrics").split("\n")[:-1] if line[0] != "#")
    return {series: float(value) for series, _, value in (line.rpartition(" ") for line in lines)}


def start_busy_host(host):
    host.configure(cache=128 * MIB)
    host.start_with_volumes(vm="1GiB")
    port, _ = start_agent(host)
    wait_until(lambda: host.status()["policy"]["state"] == "ok", "the policy")
    handle = host.connect("main/vm")
    handle.pwrite(random_bytes(64 * KIB, 1), 0)
    handle.flush()
    for _ in range(3):
        handle.pread(4 * KIB, 0)
    host.announce_domains(HOSTILE_NAME)
    return port


@test
def the_metrics_count_what_guests_did_and_promtool_accepts_them(host):
    port = start_busy_host(host)
    subprocess.run(["promtool", "check", "metrics"], input=fetch(port, "/metrics").encode(),
                   check=True)
    found = samples(port)
    for series, value in {
        "up": 1,
        'policy_state{state="ok"}': 1,
        'pool_state{pool="main",state="full"}': 0,
        'pool_used_bytes{pool="main"}': 64 * KIB,
        'guest_reserve_iops{guest="vm"}': 500,
        'guest_read_bytes_total{guest="vm"}': 12 * KIB,
        'guest_request_duration_seconds_count{guest="vm",operation="read"}': 3,
        'guest_request_duration_seconds_count{guest="vm",operation="flush"}': 1,
        'guest_request_duration_seconds_bucket{guest="vm",operation="write",le="+Inf"}': 1,
    }.items():
        assert_equal((series, found[f"tapstack_{series}"]), (series, value))


@test
def a_slow_or_failed_request_lands_in_its_bucket_and_counter(host):
    broken = host.folder / "broken"
    disk, _ = host.nbdkit("disk", "--filter=error", "--filter=delay", "memory", "16M",
                          "rdelay=31ms", "error-pread-rate=1", f"error-pread-file={broken}")
    host.configure(disk)
    host.start_with_volumes(vm="1GiB")
    host.connect("main/vm").pwrite(random_bytes(4 * KIB, 1), 0)
    host.restart()
    port, _ = start_agent(host)
    handle = host.connect("main/vm")
    handle.pread(512, 0)
    reads = {re.search('le="(.*)"', series)[1]: value for series, value in samples(port).items()
             if 'operation="read",le' in series}
    assert_equal((reads["0.03"], reads["+Inf"]), (0, 1))
    broken.touch()
    assert_equal(nbd_errno(handle.pread, 512, 0), "EIO")
    assert_equal(sum(value for series, value in samples(port).items()
                     if series.startswith("tapstack_guest_request_errors")), 1)


@test
def a_pools_fragmentation_and_its_jobs_show_in_the_metrics(host):
    disk = SlowDisk(host)
    AgedPool(host)
    port, _ = start_agent(host)
    wait_until(lambda: 0.5 < samples(port)['tapstack_pool_fragmentation{pool="main"}'] < 1,
               "the fragmentation")
    command = disk.begin_slowly("defrag")
    job = 'tapstack_pool_job_{}_bytes{{pool="main",kind="defrag"}}'.format
    wait_until(lambda: samples(port)[job("total")], "the job to know its size")
    found = samples(port)
    assert found[job("done")] < found[job("total")]
    subprocess.run(["promtool", "check", "metrics"], input=fetch(port, "/metrics").encode(),
                   check=True)
    disk.speed_up()
    assert_equal(command.wait(PATIENCE), 0)
    found, pool = samples(port), host.pool()
    assert job("done") not in found
    assert_equal(found['tapstack_pool_moved_bytes_total{pool="main"}'], pool["moved_bytes"])
    assert_equal(found['tapstack_pool_device_bytes{pool="main"}'], pool["device_bytes"])


@test
def a_pool_that_has_lost_its_device_shows_in_the_metrics(host):
    uri, server = host.nbdkit("disk", "memory", "1G")
    host.configure(uri)
    host.start_with_volumes()
    port, _ = start_agent(host)
    state = 'tapstack_pool_state{{pool="main",state="{}"}}'.format
    found = samples(port)
    assert_equal([found[state(each)] for each in ("ok", "stalled", "unavailable")], [1, 0, 0])
    assert_equal(found['tapstack_pool_durable{pool="main"}'], 1)
    server.kill()
    wait_until(lambda: samples(port)[state("unavailable")], "the loss")
    assert_equal(samples(port)[state("ok")], 0)
    host.stop(expected=1)


@test
def prometheus_scrapes_them_and_answers_the_dashboards_queries(host):
    port, web_port = start_busy_host(host), free_port()
    (host.folder / "prometheus.yaml").write_text(json.dumps({
        "global": {"scrape_interval": "200ms", "evaluation_interval": "200ms"},
        "rule_files": [str(MONITORING / "alerts.yaml")],
        "scrape_configs": [{"job_name": "xen",
                            "static_configs": [{"targets": [f"127.0.0.1:{port}"]}]}],
    }))
    host.spawn("prometheus", "--config.file=prometheus.yaml", "--storage.tsdb.path=series",
               f"--web.listen-address=127.0.0.1:{web_port}")
    wait_until(lambda: try_fetch(web_port, "/-/ready"), "Prometheus")

    def query(expression):
        path = "/api/v1/query?" + urllib.parse.urlencode({"query": expression})
        return wait_until(lambda: json.loads(fetch(web_port, path))["data"]["result"], expression)

    assert_equal({each["metric"]["guest"] for each in query("tapstack_guest_weight")},
                 {"vm", HOSTILE_NAME})
    for panel in json.loads((MONITORING / "dashboard.json").read_text())["panels"]:
        for target in panel["targets"]:
            query(target["expr"].replace("$instance", ".*").replace("$__rate_interval", "1m"))
    for metric in set(re.findall(r"tapstack_\w+", (MONITORING / "alerts.yaml").read_text())):
        query(metric)
    (host.folder / "policy.yaml").write_text("guests: [\n")
    query('ALERTS{alertname="PolicyRefused"}')


@test
def each_alert_fires_when_it_should_and_only_then(host):
    host.run("promtool", "test", "rules", Path(__file__).with_name("alert_cases.yaml"))


@test
def a_stopped_tapdisk_shows_as_down_and_a_silent_scraper_harms_nobody(host):
    port, agent = start_agent(host)
    assert_equal(samples(port), {"tapstack_up": 0})
    with socket.create_connection(("127.0.0.1", port)) as silent:
        silent.send(b"GET /metr")
        host.start()
        wait_until(lambda: samples(port)["tapstack_up"], "tapdisk")
    assert try_fetch(port, "/") is None
    agent.send_signal(signal.SIGTERM)
    assert_equal(agent.wait(PATIENCE), 0)


@test
def a_bad_or_taken_address_is_named(host):
    (host.folder / "policy.yaml").write_text("{}\n")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for address in "9750", "::1:9750", "localhost:0", f"127.0.0.1:{taken.getsockname()[1]}":
            host.refused("tap-agent", "-p", "policy.yaml", "--metrics", address, naming=address)


main()
