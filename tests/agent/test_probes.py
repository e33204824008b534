from nines_agent.probes import Tally


def test_three_quiet_rounds_in_a_row_raise_a_suspicion_and_one_echo_clears_it():
    tally, seen = Tally(), []
    for echoed in (False, False, True, False, False, False, True):
        tally.record({"lossy": echoed, "sound": True})
        seen.append(tally.unanswered)

    assert seen == [[], [], [], [], [], ["lossy"], []]


def test_a_link_that_is_no_longer_probed_is_forgotten():
    tally = Tally()
    for _ in range(5):
        tally.record({"dead": False})

    tally.record({})

    assert tally.unanswered == []
