import pytest
import torch

from torch_tot._base.products import vector_matrix


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("shape", [(601, 502), (2, 2**17 + 1), (2**18, 1)])
def test_a_large_product_is_divided_among_the_threads(shape, transposed, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    matrix = torch.rand(1, *shape, dtype=torch.float64)
    matrix = matrix.mT if transposed else matrix
    vector = torch.rand(1, matrix.shape[1], dtype=torch.float64)
    torch.testing.assert_close(vector_matrix(vector, matrix), vector @ matrix[0], rtol=1e-12, atol=0)
