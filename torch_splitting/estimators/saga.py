"""SAGA and SAG: no full passes, at the price of a table of gradients."""

from torch import Tensor

from torch_splitting.estimators._table import Tabled


class SAGA(Tabled):
    """An unbiased estimate from a table that holds the last gradient t_i seen for each sample i.

        g = mean over i in the batch of (∇f_i(x) − t_i) + mean over all i of t_i;  then t_i = ∇f_i(x)

    A constant step converges: up to 1/(3L) under gradient descent, for L the smoothness of a row's loss. The
    table starts empty, and a sample not yet seen counts as the mean of those seen, so the first epoch is
    plain SGD.

    Batches must carry their indices: loop over `indexed(loader)`, or pass `index_fn`. If the loader's batches
    never change (`FixedBatchSampler`, no shuffling, or a list), the table has one row for each batch.
    Otherwise it has one for each sample, and `loss_fn` is called on batches of one, through `torch.vmap`.

    Args:
        model: The module whose trainable parameters get gradients. Under DDP, the wrapper.
        loss_fn: Returns the mean loss of a batch.
        loader: The loader that the training loop reads, which sets the rows of the table.
        index_fn: For batches that carry their own indices, returns those of their samples.
        max_bytes: The largest table to allow. By default, half of the free memory.
        vectorize: Whether to try `torch.vmap` for the gradients of samples, before a loop over them.
        size_fn: Returns the number of samples in a batch. By default, the first dimension of its tensors.
        scaler: The `GradScaler` of a float16 run.

    Raises:
        MemoryError: If the table would be too large.

    Reference:
        Defazio, Bach and Lacoste-Julien, "SAGA: a fast incremental gradient method with support for
        non-strongly convex composite objectives", 2014.

    Examples:
        >>> from torch_splitting import indexed
        >>> model = torch.nn.Linear(1, 1, bias=False)
        >>> loader = torch.utils.data.DataLoader(torch.arange(9.0), batch_size=3, shuffle=True)
        >>> saga = SAGA(model, lambda batch: (model.weight - batch).square().mean(), loader)
        >>> optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        >>> for epoch in range(30):
        ...     for batch in indexed(loader):
        ...         loss = saga.backward(batch)
        ...         optimizer.step()
        >>> round(model.weight.item(), 4)
        4.0
    """

    def _combine(self, change: Tensor, total: Tensor, samples: int, unseen: int) -> Tensor:
        seen = max(self._counters["samples_seen"], 1)
        return (change / samples).add_(self._memory["total"], alpha=(1 - unseen / samples) / seen)


class SAG(Tabled):
    """Stochastic average gradient: the mean of a table of the last gradient t_i seen for each sample i.

        t_i = ∇f_i(x) for i in the batch;  g = mean of t_i over the samples seen so far

    The estimate is biased, and steadier than that of `SAGA`, whose arguments and table it shares. A constant
    step of 1/(16L) converges under gradient descent if batches are drawn with replacement. Visiting each
    sample once an epoch needs smaller steps than drawing them does.

    Reference:
        Schmidt, Le Roux and Bach, "Minimizing finite sums with the stochastic average gradient", 2017.

    Examples:
        >>> from torch_splitting import indexed
        >>> model = torch.nn.Linear(1, 1, bias=False)
        >>> batches = indexed([torch.tensor([[1.0]]), torch.tensor([[2.0], [6.0]])])
        >>> sag = SAG(model, lambda batch: model(batch).mean(), batches)
        >>> losses = [sag.backward(batch) for batch in batches]
        >>> model.weight.grad
        tensor([[3.]])
    """

    def _combine(self, change: Tensor, total: Tensor, samples: int, unseen: int) -> Tensor:
        return total / (self._counters["samples_seen"] + unseen)
