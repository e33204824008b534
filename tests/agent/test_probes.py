from nines_agent.probes import MissedEchoes


def test_three_quiet_rounds_in_a_row_raise_a_suspicion_and_one_echo_clears_it():
    missed, seen = MissedEchoes(), []
    for echoed in (False, False, True, False, False, False, True):
        missed.record({"lossy": echoed, "sound": True})
        seen.append(missed.unanswered)

    assert seen == [[], [], [], [], [], ["lossy"], []]


def test_a_link_that_is_no_longer_probed_is_forgotten():
    missed = MissedEchoes()
    for _ in range(5):
        missed.record({"dead": False})

    missed.record({})

    assert missed.unanswered == []
