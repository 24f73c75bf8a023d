"""The Sim panel's faults."""


def test_a_fault_is_switched_on_and_off_even_once_its_device_is_lost(open_window, bench):
    me = open_window(bench)
    truth, panel = me.session.loop.bench.devices.truth, me.panel("Sim")
    me.select(panel.fault, "dead camera")
    me.do(panel.switch)
    assert truth.faults == {"dead_camera"} and "camera" in me.view.lost
    assert (me.panel("Sim").active.text(), panel.switch.text()) == ("dead camera", "Switch off")
    me.select(panel.fault, "late camera")
    assert panel.switch.text() == "Switch on"
    me.select(panel.fault, "dead camera")
    me.do(panel.switch)
    assert not truth.faults and me.panel("Sim").active.text() == "none"
