"""One charge, with the rests around it, kept in a fixed number of points however long it runs."""

from dataclasses import replace

import numpy as np

from relaxtrack.estimation.fused.blocks import RESPONSE_COLS, TYPICAL_V_PER_C, Block, Col
from relaxtrack.estimation.fused.dynamics import SECONDS_PER_HOUR
from relaxtrack.estimation.types import Bools, Floats

POINTS = 32
TYPICAL_SLOPE_V = 0.7  # per unit of SOC
CHARGE_PER_STEP = 0.08  # this much charge separates two points as much as a full step of current does


class Trace:
    def __init__(self) -> None:
        self._blocks: list[Block] = []

    def __len__(self) -> int:
        return len(self._blocks)

    def add(self, block: Block) -> None:
        if block.readings:
            self._blocks.append(block)
        if len(self._blocks) >= 2 * POINTS:  # in batches, as most charges are only looked at now and then
            self.thin(POINTS)

    def gap_var(self, block: Block) -> float:
        """Of the charge that flowed unseen between the first point and this block."""
        return float((block.drive - self._blocks[0].drive)[Col.CHARGE_VAR]) if self._blocks else 0.0

    def keep_last(self, points: int) -> None:
        del self._blocks[: max(len(self._blocks) - points, 0)]

    def forget(self, cells: Bools) -> None:
        for block in self._blocks:
            block.voltages_v[cells] = np.nan

    def recount(self, extra_offset_c: float, now_s: float) -> None:
        """The current was all along this much lower than was counted. The count at now_s stays."""
        for index, block in enumerate(self._blocks):
            drive = block.drive.copy()
            drive[Col.CHARGE] += extra_offset_c * (now_s - drive[Col.TIME_S]) / SECONDS_PER_HOUR
            drive[RESPONSE_COLS] -= extra_offset_c
            self._blocks[index] = replace(block, drive=drive)

    def arrays(self) -> tuple[Floats, Floats, Floats]:
        """Drives (points, Col), voltages (points, cells) and readings per point."""
        self.thin(POINTS)
        blocks = self._blocks
        return (
            np.array([block.drive for block in blocks]),
            np.array([block.voltages_v for block in blocks]),
            np.array([block.readings for block in blocks]),
        )

    def thin(self, points: int) -> None:
        """Merge the neighbours that are most alike, until few enough are left."""
        blocks = self._blocks
        while len(blocks) > points:
            drives = np.array([block.drive for block in blocks])
            responses = drives[:, RESPONSE_COLS]
            steps = np.diff(responses, axis=0) / max(np.abs(responses).max(), 0.05)
            distance = (np.diff(drives[:, Col.CHARGE]) / CHARGE_PER_STEP) ** 2 + (steps**2).mean(axis=1)
            # Among equals, join the short ones first.
            distance += 1e-9 * np.diff(drives[:, Col.TIME_S])
            chosen: set[int] = set()
            for index in np.argsort(distance)[: (len(blocks) - points + 1) // 2].tolist():
                if index - 1 not in chosen and index + 1 not in chosen:
                    chosen.add(index)
            for index in sorted(chosen, reverse=True):
                blocks[index : index + 2] = [_merge(blocks[index], blocks[index + 1])]


def _merge(first: Block, second: Block) -> Block:
    readings = first.readings + second.readings
    share = second.readings / readings
    moved = second.drive - first.drive
    rise_v = second.voltages_v - first.voltages_v
    start_v = first.voltages_v
    missing = np.isnan(rise_v)
    if missing.any():  # a cell read in only one half is taken to have moved like the others
        guess_v = TYPICAL_V_PER_C * moved[Col.C_RATE] + TYPICAL_SLOPE_V * moved[Col.CHARGE]
        rise_v[missing] = guess_v if missing.all() else rise_v[~missing].mean()
        start_v = np.where(np.isnan(start_v), second.voltages_v - rise_v, start_v)
    return Block(first.drive + share * moved, start_v + share * rise_v, readings, None)
