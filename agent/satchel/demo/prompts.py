"""Generates prompts from templates and word lists: a request, and some pasted material.

Several tasks share their material and their openings, so that only the request's wording tells them apart.
"""

import re
from random import Random

_WORDS = {
    "opening": "|||Hi. |Hello there. |Quick question. |Sorry to bother you. |This is urgent. |One more thing. ",
    "closing": "|||Thanks!|Thank you in advance.|Keep it short.|Take your time.|I need it by {day}.",
    "day": "Monday|Tuesday|Wednesday|Thursday|Friday|the weekend|next month",
    "person": "my landlord|a colleague|our supplier|my sister|the new manager|a customer|the auditor|a neighbour",
    "tone": "friendly|polite|warm|cheerful|firm|casual",
    "note": "message|email|note|letter|post|update",
    "contract": "lease|contract|insurance policy|licence|court ruling|tender",
    "risk": "liabilities|loopholes|obligations|penalties|contradictions",
    "language": "French|German|Spanish|Polish|Japanese|Turkish|Swahili|Korean|Portuguese|Hindi",
    "program": "function|script|module|snippet|class|handler",
    "fault": "crash|time out|leak memory|return null|fail its tests|throw an exception",
    "claim": "converges|is bounded|has a unique root|is irrational|is divisible by {number}|is convex",
    "thing": "the delivery|the invoice|the meeting|our order|the roof|the schedule|the deposit|the survey|the repair",
    "state": "late|cancelled|approved|unchanged|too expensive|nearly done|under review|missing",
    "name": "total|items|user|index|result|buffer|config|rows|cache|limit",
    "call": "load|parse|merge|fetch|sort|validate|flush",
    "variable": "x|y|n|k|t",
    "number": "2|3|5|7|12|16|40|99|128|365",
}
_MATERIAL = {
    "prose": (
        "We heard from {person} that {thing} is {state}. ",
        "By {day}, {thing} should no longer be {state}. ",
        "It took {number} days to learn that {thing} was {state}. ",
        "Nobody has told {person} about {thing}. ",
    ),
    "code": (
        "{name} = {call}({name}, {number})\n",
        "if {name} > {number}: return {name}\n",
        "for {variable} in {name}: {call}({name}[{variable}])\n",
    ),
    "formulas": (
        "Let f({variable}) = {number}{variable}^{number} - {number}. ",
        "Suppose that {variable} + {number} < {number}{variable}. ",
        "Each term is {number} times the last, less {variable}. ",
    ),
}
# By task: its material, and the ways to ask for it.
_REQUESTS = {
    "reply": (
        "prose",
        "Write a {tone} answer to this {note}.|What should I say back to {person}?|Draft a {tone} reply for me.",
    ),
    "summarise": (
        "prose",
        "Sum up this {note} for {person}.|What are the main points here?|Give me the gist in {number} words.",
    ),
    "review": (
        "prose",
        "Find the {risk} in this {contract}.|Could {person} sue over this {contract}?|Sum up my legal {risk} here.",
    ),
    "translate": (
        "prose",
        "Translate this {note} into {language}.|How do I say this in {language}?|Write a {language} version for me.",
    ),
    "debug": (
        "code",
        "Why does this {program} {fault}?|Fix this {program} for me.|Rewrite the {program} so that it cannot {fault}.",
    ),
    "prove": (
        "formulas",
        "Prove that the result {claim}.|Show step by step that it {claim}.|Is it true that the sum {claim}?",
    ),
}
TASKS = tuple(_REQUESTS)
_CHOICES = {slot: words.split("|") for slot, words in _WORDS.items()}
_SLOT = re.compile(r"{(\w+)}")
_WRITTEN = 1000  # of each task's requests and each material's lines. A prompt only combines them, which is quick


def _filled(template: str, random: Random) -> str:
    return _SLOT.sub(lambda slot: _filled(random.choice(_CHOICES[slot[1]]), random), template)


class Prompts:
    def __init__(self, seed: int) -> None:
        self._seed, random = seed, Random(seed)
        self._lines = {
            material: [_filled(template, random) for template in random.choices(templates, k=_WRITTEN)]
            for material, templates in _MATERIAL.items()
        }
        self._requests = {
            task: [
                _filled(f"{{opening}}{template} {{closing}}", random).strip()
                for template in random.choices(templates.split("|"), k=_WRITTEN)
            ]
            for task, (_, templates) in _REQUESTS.items()
        }

    def prompt(self, number: int, task: str, characters: int) -> str:
        """The same arguments give the same prompt. The material is cut off where the length is reached."""
        random, lines = Random(self._seed << 32 | number), self._lines[_REQUESTS[task][0]]
        text = random.choice(self._requests[task]) + "\n\n"
        while len(text) < characters:
            text += random.choice(lines)
        return text[:characters]
