"""Checks of what the plug-in reads from a request. router_cases.py runs them, in LiteLLM's environment."""

import base64
import io
import math
import random
import wave

import litellm
import orjson

from satchel.litellm.bounds import bound_of
from satchel.litellm.candidates import Candidates, offer_of
from satchel.litellm.content import last_prompt, size_of, transcript
from satchel.litellm.request import Conversations, caller_of, clipped

HELLO = [{"role": "user", "content": "Hello there"}]  # 9 tokens, and 14 with the margin
PRICES = {
    "input_cost_per_token": 1,
    "output_cost_per_token": 2,
    "input_cost_per_token_priority": 3,
    "output_cost_per_token_priority": 5,
    "input_cost_per_token_above_200k_tokens": 7,
    "cache_creation_input_token_cost": 1.25,
    "cache_creation_input_token_cost_above_1hr": 2,
    "input_cost_per_audio_token": 40,
    "output_cost_per_audio_token": 80,
    "max_input_tokens": 500_000,
}
PRICED = {"litellm_params": {"model": "openai/priced"}, "model_info": {"id": "priced", **PRICES}}


def bound(deployment=PRICED, stored=0, **request):
    request = {"messages": HELLO, "max_tokens": 10} | request
    return bound_of(deployment, request, size_of(request), stored)


def user(*parts):
    return [{"role": "user", "content": list(parts)}]


def bounds_follow_litellms_table():
    listed, model = litellm.model_cost["gpt-4o"], {"litellm_params": {"model": "openai/gpt-4o"}}
    prompt, token = 14 * listed["input_cost_per_token"], listed["output_cost_per_token"]
    assert math.isclose(bound(model), prompt + 10 * token)
    assert math.isclose(bound(model, max_tokens=None, max_completion_tokens="10", n=3), prompt + 30 * token)
    assert math.isclose(bound(model, max_tokens=-1), prompt + listed["max_output_tokens"] * token)
    assert bound(model, service_tier="priority") > bound(model) == bound(model, service_tier="flex")
    for unbounded in ("openai/unheard-of", "openai/gpt-image-1"):
        assert bound({"litellm_params": {"model": unbounded}}) is None


def bounds_cover_what_the_request_asks_for():
    assert bound() == 14 + 10 * 2
    assert bound(service_tier="priority") == 14 * 3 + 10 * 5
    assert bound(modalities=["text", "audio"]) == 14 + 10 * 80
    assert bound(tools=[{"type": "function", "function": {"name": "look"}}]) > bound()
    assert bound(stored=1000) == 1014 + 10 * 2
    assert bound(stored=None) == 500_014 * 7 + 10 * 2  # a stored conversation that may fill the window
    assert bound(messages=user("a", "b", "c"), max_tokens=1000) > 3 * 1000 * 2  # a list of prompts
    for control, price in (({"type": "ephemeral"}, 1.25), ({"type": "ephemeral", "ttl": "1h"}, 2)):
        assert (
            bound(messages=user({"type": "text", "text": "Hello there", "cache_control": control})) == 14 * price + 20
        )


def sound_and_documents_are_not_counted_as_text():
    with wave.open(sound := io.BytesIO(), "wb") as file:
        file.setparams((1, 2, 16_000, 0, "NONE", ""))
        file.writeframes(random.Random(0).randbytes(10 * 32_000))  # ten seconds
    spoken = user({"type": "input_audio", "input_audio": {"data": base64.b64encode(sound.getvalue()).decode()}})
    assert bound(messages=spoken) == 11 + 1.5 * 320 * 40 + 10 * 2
    pdf = base64.b64encode(b"%PDF-1.4 /Type /Pages /Type /Page /Type/Page " + sound.getvalue()).decode()
    for part in ({"file": {"file_data": f"data:application/pdf;base64,{pdf}"}}, {"source": {"data": pdf}}):
        assert 8000 < size_of({"messages": user(part)}).tokens < 8020


def the_prompt_is_the_last_text_of_the_user():
    parts = [{"type": "text", "text": "a" * 2000 + "b" * 50 + "c" * 1999 + "\ud800"}, {"type": "novel"}]
    messages = [*HELLO, *user(*parts), {"role": "assistant", "content": None}]
    assert clipped(last_prompt({"messages": messages})) == "a" * 2000 + "c" * 1999 + "?"
    assert last_prompt({"contents": [{"parts": [{"text": "Hi"}]}]}) == last_prompt({"input": "Hi"}) == "Hi"
    assert transcript({"system": "Be brief", "messages": HELLO}) == "system: Be brief\nuser: Hello there"


def conversations_are_told_apart():
    def turns(*texts):
        return {"messages": [{"role": ("user", "assistant")[n % 2], "content": text} for n, text in enumerate(texts)]}

    here, elsewhere = Conversations(), Conversations()
    first, second = here.of(turns("Hi"), {}), here.of(turns("Hi"), {})
    for conversation, answer in ((first, "Hello"), (second, "Good day")):
        here.note_answer(conversation, {"choices": [{"message": {"content": answer}}]})
    assert here.of(turns("Hi", "Hello", "More"), {}).name == first.name != second.name
    assert here.of(turns("Hi", "Good day", "More"), {}).name == second.name
    assert elsewhere.of(turns("Hi", "Hello", "More"), {}).name == first.name
    assert elsewhere.of(turns("Hi"), {"team": "other"}).name != first.name
    assert len({here.of(turns("An example", "Its answer", f"Case {n}"), {}).name for n in range(5)}) == 5
    session = {"metadata": {"session_id": "s"}}
    assert here.of(turns("One") | session, {}).name == elsewhere.of(turns("Two") | session, {}).name


def no_request_however_odd_raises():
    draw = random.Random(0)
    names = "messages input contents prompt system tools role content parts text type data input_audio cache_control"
    names += " mimeType config n max_tokens service_tier modalities previous_response_id conversation metadata user"
    leaves = (
        None,
        True,
        -1,
        10**400,
        math.nan,
        "",
        "user",
        "\ud800",
        "input_audio",
        "audio/wav",
        "JVBERi0é",
        "<|endoftext|>",
    )

    def odd(depth):
        if not depth or draw.random() < 0.3:
            return draw.choice(leaves)
        if draw.random() < 0.4:
            return [odd(depth - 1) for _ in range(draw.randrange(3))]
        return {name: odd(depth - 1) for name in draw.sample(names.split(), 5)}

    conversations, deployments = Conversations(), [PRICED, PRICED | {"model_info": {"id": "other"}}]
    for _ in range(400):
        request = {name: odd(3) for name in draw.sample(names.split(), 6)}
        conversations.of(request, caller_of(request))
        offer = offer_of(Candidates(deployments, PRICED), request, conversations.stored_tokens(request), set())
        assert offer.suited
        orjson.dumps([last_prompt(request), transcript(request), caller_of(request), offer.bounds])


def run():
    bounds_follow_litellms_table()
    bounds_cover_what_the_request_asks_for()
    sound_and_documents_are_not_counted_as_text()
    the_prompt_is_the_last_text_of_the_user()
    conversations_are_told_apart()
    no_request_however_odd_raises()
