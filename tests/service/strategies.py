"""Good requests with one thing wrong: these get much further into the service than random bytes do."""

import json

from hypothesis import strategies as st

from tests.service.harness import estimate_message

_SCALARS = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=5)
    | st.sampled_from(
        [10**400, 2**63, 1e-300, "|O", "<U1", "<c8", ">u2", "state", "line", "cancel", "\ud800"]
    )
)
JSON_VALUES = st.recursive(
    _SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)


def _places(value):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from _places(value[key])


@st.composite
def damaged_messages(draw, frames, **fields):
    text, *parts = estimate_message(
        frames,
        id="fuzz",
        deadline_s=30,
        detector={"gain": 1, "read_noise": 3},
        start={"zernike_nm": {"4": 1.0}},
        reply_arrays=["opd_m"],
        **{"method": "auto", "max_noll": 11, "fit": [], "options": {}} | fields,
    )
    header = json.loads(text)
    places = list(_places(header))
    container, key = places[draw(st.integers(0, len(places) - 1))]
    damage = draw(st.sampled_from(["replace"] * 5 + ["delete", "cut", "parts"]))
    if damage == "replace":
        container[key] = draw(JSON_VALUES)
    elif damage == "delete":
        del container[key]
    elif damage == "parts":
        parts = draw(st.sampled_from([[], [b""], [parts[0][:-1]], parts * 2]))
    text = json.dumps(header).encode()
    return [text[: draw(st.integers(1, len(text)))] if damage == "cut" else text, *parts]
