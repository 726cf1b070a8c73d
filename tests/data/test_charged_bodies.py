import itertools

import pytest
import torch

from liegrad import SO3
from liegrad.data.simulated.charged_bodies import CHARGES, INERTIA, SITES, charged_bodies


def test_energy_and_both_momenta_are_conserved_while_the_bodies_exchange_them():
    (motion,) = charged_bodies("train", count=1, bodies=3, samples=21)
    rotation, omega, position, velocity = motion.rotation, motion.angular_velocity, motion.position, motion.velocity
    spin = torch.tensor(INERTIA) * omega
    sites = position[:, :, None] + torch.tensor(SITES) @ rotation.mT
    energy = (velocity.square() + spin * omega).sum((1, 2)) / 2
    for (i, j), a, b in itertools.product(itertools.combinations(range(3), 2), range(3), range(3)):
        energy += (CHARGES[a] * CHARGES[b] - 0.15) / ((sites[:, i, a] - sites[:, j, b]).square().sum(-1) + 1).sqrt()
    world_spin = (rotation @ spin[..., None])[..., 0]
    for kept in (energy, velocity.sum(1), (world_spin + torch.linalg.cross(position, velocity)).sum(1)):
        assert (kept - kept[0]).abs().max() < 1e-7
    for exchanged in (velocity, world_spin):
        assert (exchanged[-1] - exchanged[0]).norm(dim=-1).min() > 0.02


def test_velocities_are_those_of_the_poses():
    (motion,) = charged_bodies("val", count=1, samples=3, interval=1e-3)
    turn = SO3().log(motion.rotation[0].mT @ motion.rotation[2])
    torch.testing.assert_close(turn / 2e-3, motion.angular_velocity[1], atol=1e-5, rtol=0)
    torch.testing.assert_close((motion.position[2] - motion.position[0]) / 2e-3, motion.velocity[1], atol=1e-5, rtol=0)


def test_only_the_test_set_has_more_bodies():
    sets = [charged_bodies(split, 1, samples=2, test_bodies=8, train_count=2) for split in ("train", "val", "test")]
    assert [(len(one), one[0].position.shape[1]) for one in sets] == [(2, 4), (1, 4), (1, 8)]
    assert not torch.equal(sets[0][0].position, sets[1][0].position)
    with pytest.raises(ValueError, match="Unknown split"):
        charged_bodies("validation")
    with pytest.raises(ValueError, match="bodies >= 1"):
        charged_bodies("train", bodies=0)
