"""The law of the `dual` cost spreads its ascent over many steps, and so has a memory of its own."""

from dualsparse._discrete.costs.base import Law
from dualsparse._discrete.costs.dual_law import DualLaw
from dualsparse._records.memory import Memory, Notes


def memory_of_law(law: Law) -> Memory:
    if not isinstance(law, DualLaw):
        return {}
    return {"law": Notes({"allowance": law.allowance}, controls={"mended": law.correction})}


def resumed_law(law: Law, memory: Memory) -> Law:
    if isinstance(law, DualLaw) and (notes := memory.get("law")):
        law.allowance, law.correction = notes.values["allowance"], notes.controls["mended"]
    return law
