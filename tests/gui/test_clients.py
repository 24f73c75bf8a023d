"""Another program commands the bench of an open window."""

import pytest

from aosense.service.hosting import Host
from tests.host.harness import Plain


@pytest.fixture
def shared(open_window, bench):
    host = Host("tcp://127.0.0.1:0")
    me = open_window(bench, host=host)
    with Plain(host.address) as client:

        def reply():
            me.wait(lambda: client.socket.poll(0))
            return client.reply()

        yield me, client, lambda op, **fields: (client.send(op, **fields), reply())[1], reply


def test_a_client_calibrates_and_steers_and_the_window_shows_it(shared):
    me, _, ask, _ = shared
    assert ask("calibrate", quick=True)["calibration"]["quality"] > 0.9
    assert ask("close_loop")["state"]["closed"]
    ask("set_control", control={"target_nm": {"5": 40}})
    me.wait(lambda: me.view.loop.settings.target_m and me.view.message)
    assert me.view.message.text == 'A client set target_nm to {"5":40}.'
    me.wait(lambda: abs(me.view.result.zernike_nm[5] - 40) < 1 and me.view.result.strehl > 0.8)
    assert ask("state")["state"]["step"]["zernike_nm"]["5"] == pytest.approx(40, abs=2)
    assert not ask("stop")["state"]["closed"]
    me.wait(lambda: not me.view.loop.closed)
    me.wait(lambda: "Takes commands on tcp://127.0.0.1" in me.window.status.optics.toolTip())


def test_the_windows_stop_ends_a_clients_calibration(shared):
    me, client, ask, reply = shared
    client.send("calibrate")
    me.wait(lambda: me.view.progress)
    me.press("stop")
    assert reply()["error"]["code"] == "stopped" and not me.session.loop.state.command.any()
    assert not ask("state")["state"]["calibrated"]
