"""Variational inference for the discrete sites of any Pyro model."""

import contextlib
import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.poutine.util import site_is_subsample
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchgb.compiler import Unsupported
from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.latents.sites import Values
from torchgb.core.placement import as_tensor, on_device
from torchgb.core.random import seeded
from torchgb.core.runtime.entry import entry_point
from torchgb.core.runtime.states import InPlace, restore, state_of
from torchgb.infer.density.evaluation.backend import Backend
from torchgb.infer.density.prepared import PreparedModel, prepare_model
from torchgb.infer.density.replay import log_factors, log_probabilities, total
from torchgb.infer.vi.msng import estimators
from torchgb.infer.vi.msng.adoption import adopt, automatic_guide, module_parameters
from torchgb.infer.vi.msng.logits import (
    Logits,
    full_shape,
    in_minibatch,
    start_at_prior,
)
from torchgb.infer.vi.msng.optimiser import Descent
from torchgb.infer.vi.msng.rows import Seen, in_turn, minibatch, row_counts
from torchgb.infer.vi.msng.state import Field, Variables

_EVALUATED_AT_ONCE = 2**21  # Discrete values.
_KEPT_SHAPES = 7
_FIRST_STEPS = 5  # These run in torch, where replays are to be compiled.
_SWEEPS, _FIRST_VISIT = 40, 30  # For new rows; and where their schedule begins.


class MSNG:
    """Marginalized stochastic natural gradients, shaped like `pyro.infer.SVI`.

    Each step moves every discrete variable's logits towards its log full conditional, averaged over
    samples of the rest. Reparameterised gradients train any continuous sites and parameters: those
    from `pyro.param`, and those of a model that is an `nn.Module`.

    A model may offer `conditionals(site, values, index, *args, **kwargs)`, to spare the replays.
    `values` holds a batch (samples, ...) of every latent site, and `index` picks elements of the
    flattened site. It returns their log conditionals (samples, len(index), K), up to a constant.

    Args:
        model: A Pyro model, unmodified.
        guide: A mean-field guide, in which `guides.Amortised` may give logits.
            By default one is built at the first step, and kept as `guide`.
        optim: A Pyro optimiser for all but the discrete sites. By default Adam, slowing down.
        estimator: "msng"; or, for comparison, "scavi", "sng", "sng-cv", "reinforce",
            "reinforce-cv", "concrete" or "auxiliary".
        samples: Joint samples per step. By default from 1 to 10, and fewer where they are dear.
        step_size: A fixed step. By default MSNG's adapts.
        blocks: Into how many random blocks a site's coupled variables are split. They are updated
            in turn.
        temperature: Of the Concrete relaxation.
        train_model: Whether to train the model's own parameters, or hold them fixed.
        seed: Fixes the steps. Without it, they use torch's global stream, as SVI does.
        backend: "compiled" takes the conditionals from native code, and "torch" from replays. By
            default they are compiled where that is possible and quicker.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        guide: Any = None,
        optim: Any = None,
        *,
        estimator: str = "msng",
        samples: int | None = None,
        step_size: float | None = None,
        blocks: int = 16,
        temperature: float = 0.5,
        train_model: bool = True,
        seed: int | None = None,
        backend: str | None = None,
    ) -> None:
        self._backend = Backend(backend)
        self.model, self.guide, self.optim = model, guide, optim
        self._settings = estimators.Settings(
            None if samples is None else checks.whole("samples", samples),
            None if step_size is None else checks.positive("step_size", step_size),
            checks.whole("blocks", blocks),
            checks.positive("temperature", temperature),
        )
        self._update = estimators.make(estimator, self._settings)
        self._seed = None if seed is None else checks.whole("seed", seed, least=0)
        self._train_model, self._steps = train_model, 0
        #: How many gradient steps were skipped, because they were not finite.
        self.non_finite_steps = 0
        self._fields: dict[Any, tuple[PreparedModel, Field]] = {}
        self._logits: dict[str, Logits] = {}
        self._encoded: Values = {}  # The latest logits of the sites that have an encoder.
        self._adopted = False  # Whether the guide is made, and its tensors are found.
        self._memory: Values = {}
        self._seen = Seen([], [], {})
        self._descent = Descent(guide, [])
        self._rows: Values = {}  # The present minibatch, by plate.
        self._frames: dict[str, Any] = {}
        self._pending: dict[str, Any] | None = None  # A loaded state, until there is a guide.
        self._prepared: list[str] = []  # The shapes that the loaded run had prepared for.

    @property
    def backend(self) -> str:
        """Which of "compiled" and "torch" gave the conditionals of the last step."""
        return self._backend.name

    @property
    def backend_reason(self) -> str:
        """Why."""
        return self._backend.reason

    @entry_point
    def step(self, *args: Any, **kwargs: Any) -> float:
        """Update every site once, and return an estimate of the loss, minus the ELBO."""
        self._steps += 1
        with self._entered(args, kwargs) as (model, field):
            model = self._compile(model, field)
            self._seen, other = self._seen.after(model, self._logits)
            if other:
                self._fit_anew(model, field)
            states, log_q = self._move(model, field)
            leaves = [leaf for leaf in self._descent.leaves if leaf.requires_grad]
            if not leaves:
                return float((log_q - field.log_joint(states)).mean() - field.entropy())
            loss = log_q.mean() - field.mean_log_joint(states, leaves) - field.entropy()
            loss = loss - sum(variables.pulled() for variables in field.variables.values())
            taken = self._descent.step(loss, self.optim, self._steps, self.non_finite_steps)
            self.non_finite_steps += not taken
            return float(loss.detach())

    @entry_point
    def evaluate_loss(self, *args: Any, samples: int = 200, **kwargs: Any) -> float:
        """Return minus the ELBO, estimated from `samples` draws. Nothing is changed.

        Other rows than the last step's get posteriors of their own, which are not kept.
        """
        left, loss = checks.whole("samples", samples), 0.0
        with (
            self._entered(args, kwargs) as (model, field),
            torch.no_grad(),
            contextlib.ExitStack() as scope,
        ):
            if self._seen.after(model, self._logits)[1]:
                scope.callback(self._take_up, self.state_dict())
                scope.callback(vars(field).update, native=field.native, recorded=field.recorded)
                field.native = field.recorded = None  # Those are for the steps' data.
                self._fit_anew(model, field)
            size = sum(model.sites[name].value.numel() for name in model.discrete)
            while left:
                count = min(left, 10 if model.subsampled else 1 + _EVALUATED_AT_ONCE // size)
                log_q = self._bind(model, field, count)[1]
                log_p = field.log_joint(field.states(field.draw(count)), many=True)
                loss, left = loss + float((log_q - log_p - field.entropy()).sum()), left - count
        return loss / samples

    def probabilities(self, site: str) -> Tensor:
        """Return the probability (..., K) of each of a discrete site's values, in rising order.

        An encoder's are those of the latest rows.
        """
        if not self._adopted:
            raise InputError(
                "There are no probabilities until the model has run. Call step(), or after "
                "load_state_dict, evaluate_loss()."
            )
        if checks.one_of("site", site, [*self._logits, *self._encoded]) in self._encoded:
            return self._encoded[site].softmax(-1)
        logits, memory = self._logits[site], self._memory[site]
        table = logits.read(torch.arange(len(memory), device=memory.device), memory.shape[1])
        return table.softmax(-1).to(logits.leaf).view(*logits.shape, -1)

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of all that the steps have changed, in the guide and the model too."""
        if not self._adopted:
            return copy.deepcopy(self._pending or {})
        state: dict[str, Any] = {"steps": self._steps, "non_finite_steps": self.non_finite_steps}
        state |= {"tensors": self._tensors().state_dict(), "memory": self._memory}
        state |= {"estimator": self._update.name, "update": state_of(self._update)}
        state["compiles"] = self._backend.compiles
        state["shapes"] = [*map(str, self._fields), *self._prepared]
        return copy.deepcopy(state | self._descent.state(self.optim))

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict`. A new MSNG takes it up when it first meets the data."""
        if not state:
            return
        if state["estimator"] != self._update.name:
            raise InputError(f"That state is of estimator={state['estimator']!r}. Pass the same.")
        self._pending, self._steps = copy.deepcopy(dict(state)), state["steps"]
        if state.get("compiles") is False and not self._backend.wanted:
            self._backend.decline("its state was made in torch")
        self.non_finite_steps = state["non_finite_steps"]
        self._prepared = [key for key in state["shapes"] if key not in map(str, self._fields)]
        if self._adopted:
            self._take_up(self._pending)

    def _move(self, model: PreparedModel, field: Field) -> tuple[Values, Tensor]:
        """Update the logits. Return draws of all sites, and the continuous ones' log density."""
        samples = self._settings.samples or self._update.usual_samples(field)
        drawn, log_q = self._bind(model, field, samples)
        with torch.no_grad():
            states = field.states(self._update(field, samples)) | drawn
            for name, logits in self._logits.items():
                variables = field.variables[name]
                index = in_minibatch(variables.site, self._rows)[0]
                logits.write(index, variables.logits)
                self._memory[name][index] = variables.memory
        return states, log_q

    @torch.no_grad()
    def _fit_anew(self, model: PreparedModel, field: Field) -> None:
        """Give the rows' variables posteriors for their new data, with all else held."""
        local = {name: own for name, own in self._logits.items() if row_counts(model, [name])}
        start_at_prior(local, model)
        for name in local:  # So the steps are large at once, and fall towards the end.
            self._memory[name].zero_()[:, 0] = _FIRST_VISIT
        for _ in range(_SWEEPS):
            before = [self.probabilities(name) for name in local]
            for part in in_turn(model):
                self._move(part, field)
            pairs = zip(map(self.probabilities, local), before, strict=True)
            if all((new - old).abs().max() < 0.002 for new, old in pairs):
                break

    def _compile(self, model: PreparedModel, field: Field) -> PreparedModel:
        """Give the field compiled conditionals for the present data, or else give those up."""
        trained = self._train_model and (model.parameters or module_parameters(self.model))
        reasons = {
            "the model offers its own conditionals": field.direct,
            f"{self._update.name!r} takes none": self._update.name not in ("msng", "scavi"),
            f"it is on {model.device}, and only the CPU has a compiler": model.device.type != "cpu",
        }
        try:
            if reason := next((reason for reason, holds in reasons.items() if holds), None):
                raise Unsupported(reason)
            if trained or model.subsampled or self._encoded:
                if self._backend.compiles and (self._steps > _FIRST_STEPS or self._backend.wanted):
                    from torchgb.infer.vi.msng.recorded import Recorded  # It loads Numba.

                    field.recorded = field.recorded or Recorded()
                    model, holds = field.recorded.bind(model)
                    field.graphs = field.graphs if holds else {}
            elif field.native and self._backend.compiles:
                field.native.bind(model)
            elif self._backend.compiles:
                from torchgb.infer.vi.msng.native import NativeConditionals  # It loads Numba.

                field.native = NativeConditionals(model, self._backend.wanted == "compiled")
        except Unsupported as error:
            self._backend.decline(str(error))
        if not self._backend.compiles:
            field.native = field.recorded = None
        return model

    def _tensors(self) -> InPlace:
        buffers = list(self.guide.buffers()) if isinstance(self.guide, nn.Module) else []
        return InPlace(
            [*(part.leaf for part in self._logits.values()), *self._descent.leaves, *buffers]
        )

    def _take_up(self, state: dict[str, Any]) -> None:
        self._pending = None
        self._tensors().load_state_dict(state["tensors"])
        device = self._tensors().state_dict()[0].device
        self._memory, update = tree_map_only(
            Tensor, lambda value: value.to(device), (state["memory"], state["update"])
        )
        restore(self._update, update)
        self._descent.load(state, self.optim)

    @contextlib.contextmanager
    def _entered(self, args: tuple, kwargs: dict) -> Iterator[tuple[PreparedModel, Field]]:
        """Yield the model bound to these arguments. It is traced once for each set of shapes."""
        with torch.inference_mode(False), torch.enable_grad(), contextlib.ExitStack() as scope:
            args, kwargs = tuple(map(as_tensor, args)), {n: as_tensor(v) for n, v in kwargs.items()}
            key = (*kwargs, *map(_outline, (*args, *kwargs.values())))
            known = self._fields.get(key)
            model = (
                replace(known[0], args=args, kwargs=kwargs)
                if known
                else prepare_model(self.model, args, kwargs)
            )
            scope.enter_context(on_device(model.device))
            if self._seed is not None:
                scope.enter_context(seeded(1_000_003 * self._seed + self._steps, model.device))
            if not known:
                self._fields = dict(list(self._fields.items())[-_KEPT_SHAPES:])
                with contextlib.ExitStack() as aside:
                    if str(key) in self._prepared:  # The first run drew no numbers for it here.
                        self._prepared.remove(str(key))
                        aside.enter_context(seeded(0, model.device))
                    self._fields[key] = model, self._prepare(model)
                if self._pending:
                    self._take_up(self._pending)
            yield model, self._fields[key][1]

    def _prepare(self, model: PreparedModel) -> Field:
        unlisted = [name for name in model.discrete if model.sites[name].choices is None]
        if unlisted or not model.discrete:
            raise InputError(
                f"The sites {listing(unlisted)} have no fixed, bounded support. Give them a "
                "Categorical over the values that matter."
                if unlisted
                else f"None of the sites {listing(model.sites)} is discrete. Use Pyro's SVI, or "
                "torchgb.infer.fit."
            )
        if not self._adopted:
            self._adopt_guide(model)
        sizes = {n: full_shape(model.sites[n]) for n in model.discrete if n not in self._encoded}
        if sizes != {name: logits.shape for name, logits in self._logits.items()}:
            raise InputError(
                f"The guide is for other data: the discrete sites now have shapes {sizes}. Make a "
                "new MSNG, or subsample in a plate of the full size."
            )
        offered = getattr(self.model, "__self__", self.model)
        field = Field(model, offered)
        with torch.no_grad():
            self._bind(model, field, 1)
            field.check()
        return field

    def _adopt_guide(self, model: PreparedModel) -> None:
        if automatic := self.guide is None:
            self.guide = automatic_guide(model, self._plates)
        self._rows = minibatch(model)
        self._frames = {p.name: p for site in model.sites.values() for p in site.plates}
        own = (
            [*model.parameters.values(), *module_parameters(self.model)]
            if self._train_model
            else []
        )
        logits, encoded, leaves = adopt(self.guide, model, automatic, own)
        self._encoded = {name: torch.zeros(0) for name in encoded}
        if encoded and self._update.name != "msng":
            raise InputError("Only estimator='msng' trains an encoder. Leave estimator out.")
        self._descent = Descent(self.guide, leaves)
        self._logits, self._adopted = logits, True
        for name, found in logits.items():
            choices: Any = model.sites[name].choices
            self._memory[name] = found.leaf.new_zeros(
                found.shape.numel(), len(choices), dtype=torch.float64
            )

    def _plates(self, *args: Any, **kwargs: Any) -> list[Any]:
        """Make the automatic guide's subsampled plates, with the model's present indices."""
        frames = [frame for name, frame in self._frames.items() if name in self._rows]
        return [
            pyro.plate(f.name, f.full_size, subsample=self._rows[f.name], dim=f.dim) for f in frames
        ]

    def _encode(self, model: PreparedModel) -> dict[str, Variables]:
        guide, found = poutine.trace(poutine.condition(self.guide, self._rows)), {}
        with poutine.block(), pyro.validation_enabled(False):
            nodes: Any = guide.get_trace(*model.args, **model.kwargs).nodes
        for name in self._encoded:
            site, scale = model.sites[name], float(nodes[name]["scale"])
            logits = log_probabilities(nodes[name]["fn"], site).double()
            table = logits.detach().clone()
            found[name] = Variables(site, table, torch.zeros_like(table), scale, logits)
            self._encoded[name] = logits.detach().view(*site.element_shape, -1)
        return found

    def _bind(self, model: PreparedModel, field: Field, samples: int) -> tuple[Values, Tensor]:
        """Fix a minibatch. Return draws of the continuous sites, and their log density."""
        self._rows = minibatch(model)
        self._rows = field.recorded.rows(self._rows) if field.recorded else self._rows
        if self._rows:
            model = replace(model, function=poutine.condition(model.function, self._rows))
        variables = {}
        for name, logits in self._logits.items():
            index, scale = in_minibatch(model.sites[name], self._rows)
            memory = self._memory[name][index]
            table = logits.read(index, memory.shape[1])
            variables[name] = Variables(model.sites[name], table, memory, scale * logits.scale)
        variables = (variables | self._encode(model)) if self._encoded else variables
        variables = {name: variables[name] for name in model.discrete}
        smooth = [name for name in model.sites if name not in variables]
        drawn, log_q = {}, torch.zeros(samples, dtype=torch.float64)
        if smooth:
            guide = poutine.trace(poutine.condition(self.guide, self._rows))
            with poutine.block(), pyro.validation_enabled(False):
                runs: Any = [
                    guide.get_trace(*model.args, **model.kwargs).nodes for _ in range(samples)
                ]
            drawn = {name: torch.stack([run[name]["value"] for run in runs]) for name in smooth}
            kept = [
                {n: node for n, node in run.items() if n not in variables and _is_sample(node)}
                for run in runs
            ]
            log_q = torch.stack([total(log_factors(nodes)) for nodes in kept])
        self._settings.tracking = any(leaf.requires_grad for leaf in self._descent.leaves)
        field.bind(model, variables, {name: value.detach() for name, value in drawn.items()})
        return drawn, log_q


def _outline(argument: Any) -> Any:
    """Return what of an argument can change a model's shapes."""
    if isinstance(argument, Tensor):
        return argument.shape, argument.dtype, argument.device
    return argument if isinstance(argument, int | str | None) else type(argument)


def _is_sample(node: Any) -> bool:
    return node["type"] == "sample" and not site_is_subsample(node)
