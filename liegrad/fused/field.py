"""The field ξ = MLP(x) + A x + Q(v, v) + b on a tile, and its vector-Jacobian product.

Throughout, ``job`` is a `Job`, ``work`` points to this thread's workspace, ``count`` is the number of samples in the
tile, and a name ending in ``_bar`` is the loss's gradient in that quantity.

The gradient of a layer's weights is a sum of outer products, which is slow to add to one sample at a time. So a small
tile queues the rows of a few evaluations in the layers' arrays, and `learn` adds them at once. ``queued`` counts them.
"""

from typing import Any

from liegrad.fused.arrays import add_product, add_scaled, copy, fill, gemm, multiply, transfer
from liegrad.fused.elementary import pull_tanh, silu, tanh
from liegrad.fused.lanes import pointer, routine
from liegrad.fused.records import dense_at


@routine
def pack(job: Any, like: Any) -> None:
    """Copy the form's tensors into zero-padded matrices, each also transposed."""
    packed, tensors = pointer(job.packed, like), pointer(job.tensors, 0)
    fill(job.packed_size, packed, 0.0)
    for index in range(job.layers + job.terms):
        dense = dense_at(job.dense_table, index)
        m, n, matrix = dense.fan_out, dense.fan_in, packed + dense.matrix
        transfer(m, n, matrix, dense.in_stride, 1, pointer(tensors[dense.weight], like), n, 1, False)
        transfer(n, m, packed + dense.transpose, dense.out_stride, 1, matrix, 1, dense.in_stride, False)
        if dense.bias >= 0:
            transfer(1, m, packed + dense.offsets, 0, 1, pointer(tensors[dense.bias], like), 0, 1, False)


@routine
def collect(job: Any, like: Any) -> None:
    """Add up the shares' totals, in order, and write the gradient of each of the form's tensors."""
    totals, tensors, size = pointer(job.totals, 0.0), pointer(job.tensors, 0), job.sums_size
    for share in range(1, job.shares):
        add_scaled(size, totals, 1.0, totals + share * size)
    for index in range(job.layers + job.terms):
        dense = dense_at(job.dense_table, index)
        m, n, weight = dense.fan_out, dense.fan_in, pointer(tensors[dense.weight], like)
        transfer(m, n, weight, n, 1, totals + dense.gradient, dense.gradient_out, dense.gradient_in, False)
        if dense.bias >= 0:
            transfer(1, m, pointer(tensors[dense.bias], like), 0, 1, totals + dense.bias_gradient, 0, 1, False)


@routine
def _activate(job: Any, work: Any, count: int, layers: int, queued: int) -> None:
    """Form the features of the stage, and run this many layers on them."""
    row, features, packed = job.row, work + job.features, pointer(job.packed, work)
    columns, velocity, n = pointer(job.columns, 0), pointer(job.velocity, 0), job.velocities
    for i in range(job.width):
        copy(row, features + i * row, work + job.stage + columns[i] * row)
    for i in range(n):
        for j in range(n):
            product = features + (job.width + i * n + j) * row
            multiply(row, product, features + velocity[i] * row, features + velocity[j] * row)
    for index in range(layers):
        layer = dense_at(job.dense_table, index)
        stride = layer.out_stride
        source = work + layer.source + (queued * layer.in_stride if index else 0)
        value = work + layer.value + queued * stride
        gemm(
            count, layer.out_width, layer.fan_in,
            source, layer.source_sample, layer.source_unit,
            packed + layer.transpose, stride, packed + layer.offsets, 0, value, stride,
        )  # fmt: skip
        if index == job.layers - 1:
            break
        if job.silu:
            silu(count * stride, value, work + layer.slope)
        else:
            tanh(count * stride, value)


@routine
def evaluate(job: Any, work: Any, count: int, xi: Any) -> None:
    """Write the field at the stage to the rows ``xi``."""
    row, packed = job.row, pointer(job.packed, work)
    _activate(job, work, count, job.layers, 0)
    fill(job.dim * row, xi, 0.0)
    if job.layers:
        last = dense_at(job.dense_table, job.layers - 1)
        transfer(job.dim, count, xi, row, 1, work + last.value, 1, last.out_stride, False)
    for index in range(job.layers, job.layers + job.terms):
        term = dense_at(job.dense_table, index)
        matrix = packed + term.matrix
        gemm(job.dim, row, term.fan_in, matrix, term.in_stride, 1, work + term.source, row, xi, row, xi, row)


@routine
def learn(job: Any, work: Any, queued: int) -> None:
    """Add the queued rows' gradients, in all biases and in the weights after the first layer's, to the sums."""
    for index in range(job.layers):
        layer = dense_at(job.dense_table, index)
        value_bar, stride, sums = work + layer.value_bar, layer.out_stride, work + job.sums + layer.bias_gradient
        gemm(1, layer.out_width, queued, work + job.one, 0, 0, value_bar, stride, sums, 0, sums, 0)
        if index:
            source, step, sums = work + layer.source, layer.in_stride, work + job.sums + layer.gradient
            gemm(layer.fan_out, layer.in_width, queued, value_bar, 1, stride, source, step, sums, step, sums, step)


@routine
def _learn_from_features(job: Any, work: Any, count: int, queued: int, dense: Any) -> None:
    """Add the tile's gradient in a matrix that multiplies the features to the sums."""
    source, stride, sums = work + dense.source, dense.out_stride, work + job.sums + dense.gradient
    value_bar = work + dense.value_bar + queued * stride
    gemm(dense.fan_in, dense.out_width, count, source, job.row, 1, value_bar, stride, sums, stride, sums, stride)


@routine
def pull_field(job: Any, work: Any, count: int, queued: int) -> int:
    """Pull ``xi_bar`` back through the field at the stage, into ``stage_bar`` and ``held_bar``. Returns ``queued``."""
    row, packed, xi_bar = job.row, pointer(job.packed, work), work + job.xi_bar
    features, features_bar = work + job.features, work + job.features_bar
    _activate(job, work, count, job.layers - 1, queued)
    fill(job.feature_size, features_bar, 0.0)
    by_sample = work + job.xi_bar_samples + queued * job.xi_bar_stride
    transfer(job.dim, count, by_sample, 1, job.xi_bar_stride, xi_bar, row, 1, False)

    for index in range(job.layers - 1, -1, -1):
        layer = dense_at(job.dense_table, index)
        stride, skipped = layer.in_stride, queued * layer.in_stride if index else 0
        source_bar, value_bar = work + layer.source_bar + skipped, work + layer.value_bar + queued * layer.out_stride
        gemm(
            count, layer.in_width, layer.fan_out, value_bar, layer.out_stride, 1,
            packed + layer.matrix, stride, work + job.zeros, 0, source_bar, stride,
        )  # fmt: skip
        if index == 0:
            transfer(job.width, count, features_bar, row, 1, source_bar, 1, stride, False)
            if job.learn:
                _learn_from_features(job, work, count, queued, layer)
        elif job.silu:
            multiply(count * stride, source_bar, source_bar, work + dense_at(job.dense_table, index - 1).slope)
        else:
            pull_tanh(count * stride, source_bar, work + layer.source + skipped)

    for index in range(job.layers, job.layers + job.terms):
        term = dense_at(job.dense_table, index)
        if job.learn:
            _learn_from_features(job, work, count, queued, term)
        into = work + term.source_bar
        gemm(term.fan_in, row, job.dim, packed + term.matrix, 1, term.in_stride, xi_bar, row, into, row, into, row)

    columns, velocity, n = pointer(job.columns, 0), pointer(job.velocity, 0), job.velocities
    for i in range(n):
        for j in range(n):
            product_bar = features_bar + (job.width + i * n + j) * row
            add_product(row, features_bar + velocity[i] * row, product_bar, features + velocity[j] * row)
            add_product(row, features_bar + velocity[j] * row, product_bar, features + velocity[i] * row)
    for i in range(job.width):
        add_scaled(row, work + job.stage_bar + columns[i] * row, 1.0, features_bar + i * row)

    if not job.learn:
        return 0
    if queued + 2 * count <= job.queue:
        return queued + count
    learn(job, work, queued + count)
    return 0
