"""Lightning and Accelerate: training, saving and resuming give what a plain loop gives."""

import functools

import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import CosineAnnealingLR
from torch.utils.data import DataLoader, TensorDataset

import torch_splitting as ts
from tests.optim.cases import assert_identical, closure_for
from tests.test_monitor import scalars

pytestmark = pytest.mark.xdist_group("trainers")

HALF = ts.TopK(sparsity=0.5, scope="group")
OPTIMIZERS = {
    "SDR": lambda model: ts.SDR(ts.param_groups(model, HALF), 0.02, precondition=True, feedback=0.99),
    "InertialADMM": lambda model: ts.InertialADMM(model.parameters(), 0.2, ts.L1(0.02), adaptive=True),
    "AdamSDR": lambda model: ts.AdamSDR(model.parameters(), 0.02, ts.L1(0.02)),
    "sparse_optimizer": lambda model: ts.sparse_optimizer(model, 0.5, total_steps=32),
    "ProxSGD": lambda model: ts.ProxSGD(model.parameters(), 0.05, ts.L1(0.02), momentum=0.5),
    "FrankWolfe": lambda model: ts.FrankWolfe(model.parameters(), ts.L2Ball(2.0), lr=0.1),
    "RSG": lambda model: ts.RSG(model.parameters(), 0.05, ts.L1(0.02), seed=1),
    "RSGF": lambda model: ts.RSGF(model.parameters(), 0.01, ts.L1(0.02), seed=1),
    "SDR at x": lambda model: ts.SDR(model.parameters(), 0.2, ts.L1(0.02), gradient_at="x"),
}


def problem():
    torch.manual_seed(0)
    inputs = torch.randn(64, 6)
    model = nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 1))
    return model, DataLoader(TensorDataset(inputs, inputs[:, :1]), batch_size=8)


def loss_of(model, x, y):
    return nn.functional.mse_loss(model(x), y)


def setup(name, model):
    optimizer = OPTIMIZERS[name](model)
    ramp = [ts.SparsityScheduler(optimizer, 20)] if name == "SDR" else []
    return optimizer, [CosineAnnealingLR(optimizer, 32), *ramp]


def by_hand(name):
    model, loader = problem()
    optimizer, schedulers = setup(name, model)
    for x, y in [*loader] * 4:
        loss = functools.partial(loss_of, model, x, y)
        optimizer.step(loss if name == "RSGF" else closure_for(optimizer, loss))
        for scheduler in schedulers:
            scheduler.step()
    return model.state_dict()


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_lightning(name, tmp_path):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model, self.loader = problem()
            self.automatic_optimization = name != "RSGF"

        def training_step(self, batch):
            if self.automatic_optimization:
                return loss_of(self.model, *batch)
            self.optimizers().step(lambda: loss_of(self.model, *batch))
            return self.lr_schedulers().step()

        def configure_optimizers(self):
            optimizer, schedulers = setup(name, self.model)
            return [optimizer], [{"scheduler": each, "interval": "step"} for each in schedulers]

        def on_train_start(self):
            self.monitor = ts.Monitor(
                self.optimizers(), tmp_path, model=self, every=8, start_step=self.global_step
            )

    def fit(epochs, **resume):
        quiet = dict.fromkeys(
            ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
        )
        trainer, module = lightning.Trainer(accelerator="cpu", max_epochs=epochs, **quiet), Module()
        trainer.fit(module, module.loader, **resume)
        trainer.save_checkpoint(tmp_path / "last.ckpt")
        module.monitor.close()
        return module.model

    fit(2)
    assert_identical(fit(4, ckpt_path=tmp_path / "last.ckpt", weights_only=True).state_dict(), by_hand(name))
    assert sorted(scalars(tmp_path)["sparsity_by_layer/model.0.weight"]) == [1, 8, 16, 17, 24, 32]


@pytest.mark.parametrize(
    ("one_line", "grid"), [(False, None), (True, None), (True, ts.Quantized(8, group_size=4))]
)
def test_hugging_faces_trainer_ramps_and_resumes(tmp_path, one_line, grid):
    import transformers

    def fit(folder, resume=None):
        torch.manual_seed(0)
        sizes = {"n_embd": 8, "n_layer": 1, "n_head": 2, "n_positions": 8, "vocab_size": 20}
        model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0))
        data = [{"input_ids": row, "labels": row} for row in torch.randint(20, (32, 8))]
        optimizer = ts.SDR(ts.param_groups(model, HALF, select="layers"), gamma=0.1)
        decay = transformers.get_cosine_schedule_with_warmup(optimizer, 2, 12)
        schedule = torch.optim.lr_scheduler.ChainedScheduler([decay, ts.SparsityScheduler(optimizer, 10)])
        if one_line:
            optimizer, schedule = ts.sparse_optimizer(model, 0.5, total_steps=12, quantized=grid), None
        quiet = {"use_cpu": True, "report_to": [], "disable_tqdm": True, "per_device_train_batch_size": 4}
        arguments = transformers.TrainingArguments(
            folder, max_steps=12, save_steps=5, gradient_accumulation_steps=2, **quiet
        )
        transformers.Trainer(model, arguments, train_dataset=data, optimizers=(optimizer, schedule)).train(
            resume
        )
        return model

    whole = fit(tmp_path / "whole")
    if grid is None:
        assert ts.sparsity_report(whole, select="layers").total.sparsity == 0.5
    else:  # rounding may add some zeros
        assert 0.5 <= ts.sparsity_report(whole, select="layers").total.sparsity < 0.52
        assert ts.Quantized(8, group_size=4, dim=0).contains(whole.transformer.h[0].mlp.c_fc.weight)
    assert_identical(
        fit(tmp_path / "resumed", str(tmp_path / "whole" / "checkpoint-5")).state_dict(), whole.state_dict()
    )


def test_accelerates_accumulation_does_not_stall_the_ramp():
    from accelerate import Accelerator

    accelerator, (model, loader) = Accelerator(cpu=True, gradient_accumulation_steps=4), problem()
    optimizer = OPTIMIZERS["SDR"](model)
    model, optimizer = accelerator.prepare(model, optimizer)
    ramp = accelerator.prepare(ts.SparsityScheduler(optimizer, 4))
    for x, y in [*loader] * 2:
        with accelerator.accumulate(model):
            accelerator.backward(loss_of(model, x, y))
            optimizer.step()
            ramp.step()
            optimizer.zero_grad()
    assert ts.sparsity_report(model).total.sparsity == 0.5


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_accelerate(name, tmp_path):
    from accelerate import Accelerator

    def fit(resume):
        accelerator, (model, loader) = Accelerator(cpu=True), problem()
        optimizer, schedulers = setup(name, model)
        model, optimizer, loader, *schedulers = accelerator.prepare(model, optimizer, loader, *schedulers)
        if resume:
            accelerator.load_state(tmp_path / "state")
        with ts.Monitor(optimizer, tmp_path / "log", every=16, start_step=16 * resume):
            for x, y in [*loader] * 2:

                def closure(x=x, y=y):
                    optimizer.zero_grad()
                    loss = loss_of(model, x, y)
                    return loss if name == "RSGF" else accelerator.backward(loss)

                optimizer.step(closure) if name in ("SDR at x", "RSGF") else (closure(), optimizer.step())
                for scheduler in schedulers:
                    scheduler.step()
        accelerator.save_state(tmp_path / "state")
        return model

    fit(resume=False)
    assert_identical(fit(resume=True).state_dict(), by_hand(name))
    assert sorted(scalars(tmp_path / "log")["overview/sparsity"]) == [1, 16, 17, 32]
