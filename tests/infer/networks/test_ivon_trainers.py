"""IVON's sds beside the exact ones, under clipping, accumulation and mixed precision."""

import pytest
import torch
from torch.nn.utils import clip_grad_norm_, clip_grad_value_

from torchgb import InputError
from torchgb.infer import IVON

pytestmark = pytest.mark.filterwarnings("ignore")
torch.manual_seed(0)
X, Y = torch.randn(256, 200), torch.randn(256)
EXACT = (X.square().sum(0) + 1).rsqrt()  # The mean field's optimum.
STEPS = 500
SETTINGS = ["clipping", "accumulation", "mixed", "clipping, accumulation, mixed"]


class Linear(torch.nn.Linear):
    def __init__(self):
        super().__init__(200, 1, bias=False)
        self.optimiser = [IVON(self.parameters(), rows=len(X), betas=(0.9, 0.99))]

    def forward(self, x, labels):
        return {"loss": (super().forward(x)[:, 0].float() - labels).square().mean() / 2}

    def assert_right(self):
        before = self.weight.detach().clone()
        fit = self.optimiser[0].posterior(self)
        assert self.weight.equal(before) and fit.converged
        assert (fit.sd["weight"][0] / EXACT).median() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "setting", [*SETTINGS, "values", "divided, clipping", "accumulation, each"]
)
def test_in_a_plain_loop(setting):
    torch.manual_seed(0)
    net, parts = Linear(), 4 if "accumulation" in setting or "divided" in setting else 1
    [optimiser], mixed = net.optimiser, "mixed" in setting
    scaler = torch.amp.GradScaler("cpu", init_scale=1000.0, growth_interval=30, enabled=mixed)
    for _ in range(STEPS):
        net.zero_grad()
        for rows in torch.randperm(256)[:64].chunk(parts):
            with optimiser.sample():
                with torch.autocast("cpu", torch.float16, enabled=mixed):
                    loss = net(X[rows], Y[rows])["loss"]
                scaler.scale(loss if "divided" in setting else loss / parts).backward()
            if "each" in setting:
                clip_grad_norm_(net.parameters(), 0.1)
        scaler.unscale_(optimiser)
        if "divided" in setting:
            net.weight.grad /= parts
        if "clipping" in setting:
            clip_grad_norm_(net.parameters(), 0.5)
        if "values" in setting:
            clip_grad_value_(net.parameters(), 0.05)
        scaler.step(optimiser), scaler.update()
    net.assert_right()


@pytest.mark.parametrize("rate", [1e-4, 0.01])
def test_a_rate_that_cannot_reach_the_optimum_is_named(rate):
    net = torch.nn.Linear(1, 1)
    optimiser = IVON(net.parameters(), rate, rows=256, betas=(0.9, 0.99))
    for _ in range(400):
        optimiser.zero_grad()
        with optimiser.sample():
            (net(X[:, :1]) - 5).square().mean().backward()
        optimiser.step()
    assert "too short" in optimiser.posterior(net).warnings[0]


def test_a_gradient_that_is_partly_from_the_mean_is_refused_until_it_is_cleared():
    net = Linear()
    [optimiser] = net.optimiser
    for cleared in (False, True):
        net(X, Y)["loss"].backward()
        net.zero_grad() if cleared else None
        with optimiser.sample():
            net(X, Y)["loss"].backward()
        if not cleared:
            with pytest.raises(InputError, match="not all of it"):
                optimiser.step()
    optimiser.step()


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.slow("^[^,]*$")
def test_in_hugging_faces_trainer(setting, tmp_path):
    transformers = pytest.importorskip("transformers")
    net, parts = Linear(), 4 if "accumulation" in setting else 1
    options = {"max_steps": STEPS, "max_grad_norm": float("clipping" in setting)}
    options |= {"per_device_train_batch_size": 64 // parts, "gradient_accumulation_steps": parts}
    options |= {"bf16": "mixed" in setting, "use_cpu": True, "report_to": [], "save_strategy": "no"}
    arguments = transformers.TrainingArguments(tmp_path, disable_tqdm=True, **options)
    rows = [{"x": x, "labels": y} for x, y in zip(X, Y, strict=True)]
    transformers.Trainer(
        net, arguments, train_dataset=rows, optimizers=(*net.optimiser, None)
    ).train()
    net.assert_right()


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.slow("^[^,]*$")
def test_in_lightning(setting, tmp_path):
    lightning = pytest.importorskip("lightning.pytorch")

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = Linear()

        def training_step(self, batch, _):
            return self.net(*batch)["loss"]

        def validation_step(self, *_):
            assert not self.net.optimiser[0]._inside

        def configure_optimizers(self):
            return self.net.optimiser[0]

    torch.manual_seed(0)
    module, parts = Module(), 4 if "accumulation" in setting else 1
    half = lightning.plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    options = {"plugins": [half] * ("mixed" in setting), "accumulate_grad_batches": parts}
    options |= {"gradient_clip_val": 0.5 * ("clipping" in setting), "val_check_interval": 301}
    options |= {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    batches = list(zip(X.split(64 // parts), Y.split(64 // parts), strict=True))
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=1, default_root_dir=tmp_path, **options
    )
    trainer.fit(module, *(torch.utils.data.DataLoader(batches * n, None) for n in (STEPS // 4, 1)))
    module.net.assert_right()
