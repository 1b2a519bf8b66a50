import pytest
import torch

import torchfp as fp

pytestmark = [
    pytest.mark.usefixtures("double"),
    pytest.mark.filterwarnings("ignore::FutureWarning"),
]


@pytest.mark.parametrize("shape", [(4, 4), (5, 3), (3, 5)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_nuclear_prox_has_a_derivative_where_singular_values_repeat(shape, dtype):
    def prox(x, weight):
        return fp.operators.Nuclear(weight)(x)

    weight = torch.tensor(0.5, requires_grad=True)
    repeated = torch.zeros(1, *shape, dtype=dtype)
    repeated[0, 0, 0] = repeated[0, 1, 1] = 2
    for x in (repeated, torch.randn_like(repeated)):
        assert torch.autograd.gradcheck(prox, (x.requires_grad_(), weight), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(prox, (x, weight))
