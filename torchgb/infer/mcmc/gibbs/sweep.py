"""One Gibbs sweep over a model's sites, for a batch of chains."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.latents.sites import Values
from torchgb.core.memory import fits_in_memory
from torchgb.infer.density.conditionals import ContinuousConditional, DiscreteConditional
from torchgb.infer.density.plates import separable_plates
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, no_start, replay, total
from torchgb.infer.mcmc.base import Density, State, Transition, evaluate
from torchgb.infer.mcmc.gradient_free import Metropolis, Slice
from torchgb.infer.mcmc.nuts import NoUTurn

#: By site, or tuple of sites: the name of a transition, or a function that gives a conditional.
Updates = Mapping[Any, str | Callable[..., Any]]

_WALKS = {"slice": Slice, "metropolis": Metropolis}


class Sweep:
    """Updates each site in the model's order. The first `warmup` sweeps tune the transitions."""

    _saved: ClassVar = {"tuned": "_tuned"}

    def __init__(self, model: PreparedModel, updates: Updates | None, warmup: int) -> None:
        self._model, self._warmup = model, warmup
        self._acceptances: list[Tensor] = []
        self._divergent: list[Tensor] = []
        self._tuned: list[Any] = []  # The transitions that have a state.
        self._exact: list[DiscreteConditional] = []
        self._steps: list[Callable[[Values], Values]] = []
        for names, update in _blocks(model, updates or {}).items():
            discrete = [name for name in names if name in model.discrete]
            if callable(update):
                self._steps.append(partial(self._supplied, names, update))
            elif discrete and (len(names) > 1 or update != "enumerate"):
                raise InputError(
                    f"updates gives {update!r} for the discrete {listing(discrete)}. Leave a "
                    "discrete site out to draw it exactly, or supply its conditional."
                )
            elif discrete:
                self._exact.append(DiscreteConditional(model, model.sites[names[0]]))
                self._steps.append(partial(_draw, self._exact[-1]))
            else:
                self._steps.append(self._continuous(names, update))

    def __call__(self, states: Values) -> tuple[Values, Tensor, Tensor]:
        """Return the next states, the mean acceptance, and the number of divergences."""
        zero = torch.zeros((), dtype=torch.float64, device=self._model.device)
        self._acceptances, self._divergent = [], [zero]
        with torch.no_grad():
            for step in self._steps:
                states = states | step(states)
        acceptance = torch.stack(self._acceptances or [zero + 1]).mean()
        return states, acceptance, torch.stack(self._divergent).sum()

    def revived(self, states: Values) -> Values:
        """Move the chains that have found no possible state to one that has."""
        chains = range(len(next(iter(states.values()))))
        possible = [chain for chain in chains if self._possible(states, chain)]
        if not possible:
            raise no_start(self._model, {name: value[0] for name, value in states.items()})
        order = [chain if chain in possible else possible[0] for chain in chains]
        return {name: value[order] for name, value in states.items()}

    @torch.no_grad()
    def leaving(self, states: Values) -> Values:
        """Return each discrete element's conditional probability of another value, by chain."""
        found = {}
        for conditional in self._exact:
            site, table = conditional.site, conditional.table
            scores = conditional.log_scores(
                states, torch.arange(table.shape[1], device=table.device)
            )
            chances = scores.softmax(-1).flatten(1, 2)[:, table.flatten().argsort()]
            own = site.index(states[site.name]).reshape(len(chances), -1, 1)
            found[site.name] = 1 - chances.gather(-1, own)[..., 0]
        return found

    @torch.no_grad()
    def _possible(self, states: Values, chain: int) -> bool:
        state = {name: value[chain] for name, value in states.items()}
        return bool(total(log_factors(replay(self._model, state))).isfinite())

    def halve(self, times: int) -> None:
        """Set how often the tuned step sizes of NUTS are halved."""
        for transition in self._tuned:
            if isinstance(transition, NoUTurn):
                transition.halvings = times

    def _continuous(self, names: tuple[str, ...], update: str) -> Callable[[Values], Values]:
        checks.one_of(f"The update of {listing(names)}", update, [*_WALKS, "nuts"])
        sites = [self._model.sites[name] for name in names]
        apart = len(sites) == 1 and update != "nuts"
        plates = separable_plates(self._model, sites[0]) if apart else ()
        block = ContinuousConditional(self._model, sites, plates)
        spread = block.space.spread[block.table]
        if update == "nuts":
            self._tuned.append(NoUTurn(spread[0], self._warmup))
            return partial(self._nuts, block, self._tuned[-1])
        fits_in_memory(
            48 * spread.numel() * spread.shape[1],
            f"{update} steps on {listing(names)}",
            "Use the update 'nuts'.",
        )
        self._tuned.append(_WALKS[update](spread.diag_embed(), self._warmup))
        return partial(self._walk, block, self._tuned[-1])

    def _walk(self, block: ContinuousConditional, walk: Transition, states: Values) -> Values:
        unconstrained = block.unconstrain(states)
        state = State(unconstrained, block.log_density(states, unconstrained.unsqueeze(1))[:, 0])
        return block.values(self._moved(walk, lambda x: (block.log_density(states, x),), state))

    def _nuts(self, block: ContinuousConditional, nuts: Transition, states: Values) -> Values:
        density = partial(block.with_gradient, states)
        state = evaluate(density, block.unconstrain(states)[:, 0])
        return block.values(self._moved(nuts, density, state).unsqueeze(1))

    def _moved(self, transition: Transition, density: Density, state: State) -> Tensor:
        state, info = transition.step(density, state)
        self._acceptances.append(info.acceptance.mean())
        self._divergent.append(info.divergent.double().sum())
        return state.position

    def _supplied(self, names: tuple[str, ...], conditional: Callable, states: Values) -> Values:
        draws: dict[str, list[Tensor]] = {name: [] for name in names}
        for chain in range(len(states[names[0]])):
            state = {name: value[chain].clone() for name, value in states.items()}
            result = conditional(state, *self._model.args, **self._model.kwargs)
            for name in names:
                draw = result.get(name) if isinstance(result, Mapping) else result
                draw = draw.sample() if isinstance(draw, Distribution) else draw
                like = self._model.sites[name].value
                if not isinstance(draw, Tensor) or draw.shape != like.shape:
                    found = tuple(draw.shape) if isinstance(draw, Tensor) else type(draw).__name__
                    raise InputError(
                        f"The conditional of {name!r} gave {found}. Return a distribution or a "
                        f"draw of shape {tuple(like.shape)}, or a dict of those by site."
                    )
                draws[name].append(draw.to(like))
        return {name: torch.stack(values) for name, values in draws.items()}


def _draw(conditional: DiscreteConditional, states: Values) -> Values:
    name = conditional.site.name
    positions = torch.arange(conditional.table.shape[1], device=conditional.table.device)
    for at in range(len(positions)):
        scores = conditional.log_scores(states, positions[at : at + 1])[:, :, 0]
        chosen = (scores - torch.empty_like(scores).exponential_().log()).argmax(-1)
        states = states | {name: conditional.assigned(states[name], at, chosen)}
    return {name: states[name]}


def _blocks(model: PreparedModel, updates: Updates) -> dict[tuple[str, ...], Any]:
    """Complete `updates`. Continuous sites that no plate separates form one block."""
    blocks = {(key,) if isinstance(key, str) else tuple(key): how for key, how in updates.items()}
    named = [name for names in blocks for name in names]
    wrong = [name for name in named if name not in model.sites or named.count(name) > 1]
    if wrong:
        raise InputError(
            f"updates names {listing(dict.fromkeys(wrong))}. Name each of the latent sites "
            f"{listing(model.sites)} once at most."
        )
    rest = []
    for name, site in model.sites.items():
        if name in named:
            continue
        if site.transform is None:
            blocks[name,] = "enumerate"
        elif separable_plates(model, site):
            blocks[name,] = "slice"
        else:
            rest.append(name)
    blocks |= {tuple(rest): "slice"} if rest else {}
    order = list(model.sites)
    return dict(sorted(blocks.items(), key=lambda block: order.index(block[0][0])))
