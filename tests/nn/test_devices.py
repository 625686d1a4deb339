from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import special
from torch.func import functional_call

import cvc_torch as cvc
from cvc_torch.families import FAMILIES
from cvc_torch.learners.net.mixed.plan import MixedPlan
from cvc_torch.special import log_ndtr
from tests.nn.accelerator import DEVICE, accelerator

ROWS = 24
RNG = np.random.default_rng(0)
Y, COORDS = RNG.integers(2, size=ROWS).astype(float), RNG.random((ROWS, 2))
FINE, COARSE = np.arange(ROWS) // 3, np.arange(ROWS) % 4
OUTPUTS = torch.tensor(RNG.normal(size=(ROWS, 6))).float()


def family_named(name):
    return cvc.Categorical(classes=range(6)) if name == "categorical" else FAMILIES[name]


def test_the_simulation_refuses_and_counts():
    with accelerator() as waits:
        x = torch.ones(2).to(DEVICE)
        assert (x + x).sum().item() == 4
        assert waits == {"copies": 1, "readings": 1}
        for call in (x.double, lambda: torch.special.log_ndtr(x), lambda: x + torch.ones(2)):
            with pytest.raises((TypeError, RuntimeError), match=r"accelerator has no|two devices"):
                call()


def test_log_ndtr_without_its_kernel():
    x = torch.cat([torch.linspace(-12, 12, 97), torch.tensor([-300, -1.999, 1.999, 300])])
    with accelerator():
        remote = x.to(DEVICE).requires_grad_()
        values = log_ndtr(remote)
        found = values.detach().cpu(), torch.autograd.grad(values.sum(), remote)[0].cpu()
    x = x.double().numpy()
    hazard = np.exp(-(x**2) / 2 - special.log_ndtr(x)) / np.sqrt(2 * np.pi)
    np.testing.assert_allclose(found, [special.log_ndtr(x), hazard], rtol=2e-5, atol=1e-30)


@pytest.mark.parametrize(
    ("name", "spatial"), [*((name, False) for name in FAMILIES), ("bernoulli_probit", True)]
)
def test_a_likelihood_gives_what_it_does_on_the_cpu(name, spatial):
    family = family_named(name)
    if spatial:
        nll, places = cvc.nn.PairwiseSpatialNLL(family, "matern32", nodes=5), torch.tensor(COORDS)
    else:
        nll, places = cvc.nn.RandomInterceptNLL(family, nodes=5), FINE

    def run(device):
        scores = OUTPUTS[:, : family.widths[0]].to(device).requires_grad_()
        values = {k: v.to(device).requires_grad_() for k, v in nll.state_dict().items()}
        loss = functional_call(nll, values, (scores, torch.tensor(Y), places))
        return [t.cpu() for t in (loss, *torch.autograd.grad(loss, [scores, *values.values()]))]

    with accelerator():
        found = run(DEVICE)
    torch.testing.assert_close(found, run("cpu"))


@pytest.mark.parametrize(
    ("name", "effects", "most_waits"),
    [
        ("gaussian", [cvc.Clusters(FINE)], 2),
        ("bernoulli_probit", [cvc.Clusters(FINE)], 3),
        ("categorical", [cvc.Clusters(FINE)], 4),
        ("poisson", [cvc.Clusters(FINE), cvc.Clusters(COARSE)], 5),
        ("bernoulli", [cvc.Spatial(COORDS, shared=True)], 3),
        ("poisson", [cvc.Clusters(FINE, slopes=COORDS[:, 0])], 4),
    ],
)
def test_a_training_step_seldom_waits(name, effects, most_waits):
    family, rows = family_named(name), np.arange(ROWS)
    plan = MixedPlan(cvc.Problem(COORDS, family, tuple(effects)))
    fit, scores = cvc.Fit(rows, Y, rows, 0), np.zeros((ROWS, *family.score_shape))
    member = plan.member(fit, plan.start(fit, scores), scores)

    def steps(device):
        feeder = SimpleNamespace(
            dtype=torch.float32, device=device, with_offset=lambda outputs, rows: outputs
        )
        objective = plan.objective([member], family, feeder, 1, 12)
        outputs = OUTPUTS[None, :12, : family.widths[0]].to(device)
        for _, loss_of in objective.steps():
            loss = loss_of(outputs)
            loss.backward()
            objective.update()
            yield loss.detach()

    on_cpu, on_device = steps("cpu"), steps(DEVICE)
    with accelerator() as waits:
        next(on_device)
        waits.clear()
        loss = next(on_device)
        assert waits.total() <= most_waits
        assert waits["readings"] <= 1
        found = loss.cpu()
    next(on_cpu)
    torch.testing.assert_close(found, next(on_cpu))
