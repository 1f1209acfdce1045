"""Simulated particles under a force, seen in shuffled snapshots. The unit of time is one frame."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from experiments.common.errors import InputError, require_positive
from experiments.common.examples import Examples

CENTRE = 0.5
# Of the force: the pull and the swirl for each unit of distance from the centre, and the constant downward part.
PULL, SWIRL, GRAVITY = 0.6, 0.15, 0.05
# In place of an index: this detection has no successor in the next frame.
NO_LINK = -1


def true_force(positions: Tensor) -> Tensor:
    """Returns the acceleration at ``(..., 2)`` positions."""
    x, y = (positions - CENTRE).unbind(-1)
    return torch.stack([-PULL * x - SWIRL * y, -PULL * y + SWIRL * x - GRAVITY], dim=-1)


def unit_square(side: int = 8) -> Tensor:
    """Returns a grid of ``(side**2, 2)`` positions, at which forces are compared."""
    return torch.cartesian_prod(*[torch.linspace(0, 1, side)] * 2)


class Scenes(NamedTuple):
    """Snapshots, each in an order of its own.

    Attributes:
        positions: ``(batch, frames, slots, 2)``.
        seen: ``(batch, frames, slots)``, whether a slot holds a detection.
        links: ``(batch, frames - 1, slots)``, the slot of the same particle in the next frame. Training never reads it.
    """

    positions: Tensor
    seen: Tensor
    links: Tensor


class Particles(Examples[Scenes]):
    """Each scene is new: its particles start anywhere in the unit square, and are free to leave it.

    Args:
        particles: Particles in a scene.
        frames: Snapshots of a scene.
        speed: The standard deviation of each coordinate of the first velocity.
        noise: That of each coordinate of a detection.
        missed: The probability that a snapshot misses a particle.
        false_detections: Points in each snapshot that are no particle, anywhere in the unit square.
        batch_size: Scenes in a batch, on each process.
        steps_per_epoch: Training batches between checkpoints.
        held_out_examples: Scenes for the results.
        split_seed: Fixes those scenes, so that runs with different seeds sit the same test.
    """

    def __init__(
        self,
        particles: int = 24,
        frames: int = 5,
        speed: float = 0.12,
        noise: float = 0.004,
        missed: float = 0.0,
        false_detections: int = 0,
        batch_size: int = 8,
        steps_per_epoch: int = 50,
        held_out_examples: int = 64,
        split_seed: int = 0,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, held_out_examples, split_seed)
        require_positive("data", particles=particles)
        if frames < 3:
            raise InputError(f"data.frames is {frames}, but it takes 3 frames to see an acceleration.")
        if not 0 <= missed < 1:
            raise InputError(f"data.missed must be at least 0 and below 1, but is {missed}.")
        for name, value in {"speed": speed, "noise": noise, "false_detections": false_detections}.items():
            if not 0 <= value < math.inf:
                raise InputError(f"data.{name} must be finite and at least 0, but is {value}.")
        self.particles, self.frames, self.speed = particles, frames, speed
        self.noise, self.missed, self.false_detections = noise, missed, false_detections

    def describe(self) -> str:
        return (
            f"{self.particles} simulated particles in {self.frames} shuffled snapshots, with noise {self.noise}, "
            f"{self.missed:.0%} missed and {self.false_detections} false detections in each"
        )

    def training_batch(self, count: int, rng: np.random.Generator) -> Scenes:
        return self._observe(self._move(count, rng), rng)

    def held_out_batch(self, examples: slice | np.ndarray) -> Scenes:
        # A child of the seed, since the seed 0 itself gives the stream of seed 0's first training batch.
        rng = np.random.default_rng(np.random.SeedSequence(self.split_seed).spawn(1)[0])
        return Scenes(*(tensor[examples] for tensor in self.training_batch(self.held_out_examples, rng)))

    def _move(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Returns the true tracks ``(count, frames, particles, 2)``."""
        track = [rng.uniform(size=(count, self.particles, 2))]
        velocity = rng.normal(scale=self.speed, size=track[0].shape)
        while len(track) < self.frames:
            track.append(track[-1] + velocity)
            velocity = velocity + true_force(torch.from_numpy(track[-1])).numpy()
        return np.stack(track, axis=1)

    def _observe(self, tracks: np.ndarray, rng: np.random.Generator) -> Scenes:
        """Adds noise and false detections, misses some particles, and shuffles each snapshot."""
        clutter = rng.uniform(size=(*tracks.shape[:2], self.false_detections, 2))
        points = np.concatenate([rng.normal(tracks, self.noise), clutter], axis=2)
        source = rng.random(points.shape[:-1]).argsort()  # The point that each slot holds.
        is_particle = source < self.particles
        seen = ~is_particle | (rng.random(source.shape) >= self.missed)
        positions = np.take_along_axis(points, source[..., None], axis=2) * seen[..., None]
        successors = np.take_along_axis(source.argsort()[:, 1:], source[:, :-1], axis=2)
        linked = (is_particle & seen)[:, :-1] & np.take_along_axis(seen[:, 1:], successors, axis=2)
        links = np.where(linked, successors, NO_LINK)
        return Scenes(torch.from_numpy(positions).float(), torch.from_numpy(seen), torch.from_numpy(links))
