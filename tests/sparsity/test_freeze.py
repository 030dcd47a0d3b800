import pytest
import torch
from torch.testing import assert_close

import torch_splitting as ts
from tests.sparsity.training import network, nonzeros, through_a_file, train


@pytest.mark.parametrize("method", [ts.SDR, ts.InertialADMM, ts.ProxSGD])
def test_zeros_stay_while_the_rest_trains_also_after_a_checkpoint(method):
    def start():
        model = network()
        optimizer = method(ts.param_groups(model, ts.TopK(sparsity=0.8)), lr=0.1)
        return model, optimizer, ts.SparsityScheduler(optimizer, 10)

    model, optimizer, scheduler = first = start()
    train(model, optimizer, range(4), [scheduler])
    ts.freeze_zeros(optimizer)
    before, saved = model[0].weight.clone(), through_a_file([part.state_dict() for part in first])
    train(model, optimizer, range(4, 12), [scheduler])
    assert not before.all()
    assert torch.equal(model[0].weight == 0, before == 0)
    feeds_output = model[2].weight[0] != 0
    assert torch.equal((model[0].weight == before)[feeds_output], (before == 0)[feeds_output])
    assert optimizer.regularizer_value() == 0

    for order in ((0, 1, 2), (2, 1, 0)):
        resumed, optimizer, scheduler = second = start()
        for index in order:
            second[index].load_state_dict(saved[index])
        train(resumed, optimizer, range(4, 12), [scheduler])
        assert_close(resumed.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_a_bias_that_starts_at_zero_is_not_frozen():
    model = network()
    torch.nn.init.zeros_(model[0].bias)
    optimizer = ts.SDR(ts.param_groups(model, ts.L1(0.1)))
    ts.freeze_zeros(optimizer)
    train(model, optimizer, [0])
    assert model[0].bias.all()


def test_a_new_optimizer_fine_tunes_a_sparse_model_within_a_box():
    model = network()
    model[0].weight.data[:, 10:] = 0
    optimizer = ts.ProxSGD(model.parameters(), lr=0.1, momentum=0.9)
    ts.freeze_zeros(optimizer, ts.LinfBall(0.125))
    train(model, optimizer, range(5))
    assert nonzeros(model) == [100, 10]
    assert model[0].weight.abs().max() == 0.125


def test_a_refusal_changes_nothing():
    with pytest.raises(TypeError, match="got AdamW"):
        ts.freeze_zeros(torch.optim.AdamW(network().parameters()))
    optimizer = ts.SDR(network().parameters(), prox=ts.L1(0.1))
    with pytest.raises(ValueError, match="element-wise"):
        ts.freeze_zeros(optimizer, ts.TV1D(1.0))
    assert optimizer.param_groups[0]["prox"] == ts.L1(0.1)
