import re
from pathlib import Path

import hypothesis
import pytest
import torch

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")

# Each of these tests keeps other variants in the default run, which must fit CI's time.
SLOWEST_VARIANTS = [
    r"gradients_of_x_and_duals\[False-\{'(backward|tol)",
    r"against_finite_differences\[\{'method': 'fft', 'isotropic'",
    r"wavefronts.*(2-neumann|3-periodic)",
    r"lalm_solves_and_differentiates_a_qp\[(constant|restart|linearized)-unrolled",
    r"gradients_of_weights_and_duals\[shape(0-True|1-False)-unrolled",
    r"(inference_mode|vmap_grad|fullgraph|autocast_does|callback_sees).*\[unrolled-(svm|tv_iso|ladmm)",
    r"after_bad_training\[(nan|-1)",
    r"(opcheck|export).*tv_isotropic",
    r"bounds_and_maps_per_axis\[\{'isotropic.*-torch",
    r"each_subproblem_solver_and_its_gradient\[(InnerLoop|SemismoothNewton)-unrolled",
    r"reach_closures_and_sparse_values\[unrolled",
    r"after_bad_training\[1000000000.0-svm",
    r"every_variant_matches_clarabel\[3-\w+-True",
    r"each_modality\[(newton-(blur|super|CT|MRI-T|inpainting-T)|iterated-(inp|MRI|compr|\S*-False))",
    r"null_spaces\[CT",
    r"test_squares\[(3.0|CT-camera|MRI-astronaut|super-resolution-coins)",
    r"other_losses\[poisson|few_random_rows\[[23]|free_to_move",
    r"features_combine\[(iterated-(squares|l1-real|poisson)|newton-poisson-blurred-F)",
    r"series_and_volumes\[3",
    r"gradients_of_weights_and_duals\[shape1-True-unrolled",
    r"other_modes_give_what_dense_input_gives.*unrolled",
    r"unrolled_memory_grows_like_a_square_root\[ladmm",
    r"after_bad_training\[1000000000.0-qp",
    r"learned_steps_on_blurred_photos",  # that on SVMs remains
    r"example_under_torchrun\[weight",  # test_two_ranks_get_the_gradients_of_one_process remains
    r"gradients_of_x_and_duals\[True-\{'tol': 0",
    r"each_subproblem_solver_and_its_gradient\[ConjugateGradients-unrolled",
    r"bounds_hold_to_the_last_bit\[.*dtype3",
    r"unrolled_memory_grows_like_a_square_root\[qp",
    r"(vmap_grad|fullgraph).*\[unrolled-qp",
    r"says_that_it_has_no_gradient\[svm",
    r"trend_filters\[(elastic|box)",
    r"test_second_derivatives\[(reconstruct-[cfp]|tv-(sk|co|se)|closures|qp-dense|elastic|group)",
    r"test_forward_mode\[(reconstruct-(c|p|i)|tv-(co|se)|qp-dense|elastic|box|group)",
    r"without_a_solve\[(reconstruct-(c|p|i)|tv-(co|se|sk)|qp-dense)",
    r"test_tool\[.*(tv_isotropic|svm|ladmm)",
    r"test_tool\[objective-(export|vmap-[^g]|jac|hessian-(rec|lalm))",
    r"without_curvature\[tgv|hide_no_error\[options1|test_forward_mode\[svm\]",
    r"on_several_ranks\[the rest",
    r"complex_input\[\{'isotropic",
    r"test_gradients\[(three_priors|varying_blur)-\{'backend",
    r"against_clarabel\[(three_priors|varying_blur)-\{'schedule",
    r"compiles_as_one_graph\[(qp_|linear|svm_|rotated|exp|power|model|lasso|lalm|ladmm_|iso|comp)",
    r"compiles_as_one_graph\[(deblurring_|counts|robust|fourier|projection)",
    r"give_finite_outputs\[(3|nan)|other_data_and_batch_sizes\[(second|deblurring)",
    r"two_orders_of_derivatives.*\[(power|counts|iso|deblurring_|ladmm_|svm_|exp|rot)",
    r"training_helps\[(power|exp|counts|robust|fourier|iso|comp|deblurring_|ladmm_|svm_|rot)",
    r"kernels_are_twins_of_the_steps_in_torch\[keywords[12]",
    r"own_up_and_tol_finishes_them\[(counts|fourier|comp|iso|deblurring_)",
    r"at_real_sizes\[(tgv|sum on images|deblurring|tv, volume).*-(frozen with tol|constant)",
    r"internals_have_changed\[untested",
    r"prox_of_the_nuclear_norm\[10000|isotonic_regression\[1\]|of_a_determinant\[1\]",
    r"on_a_cvxpy_model\[objective-(compile|export)|on_a_sum_of_terms\[torch-compile",
]


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the default device of every test")
    parser.addoption("--all", action="store_true", help="also the slowest variants of tests")
    data = Path(__file__).parents[2] / "shared" / "data"
    parser.addoption("--data", default=data, type=Path, help="the folder of public data sets")


def pytest_configure(config):
    if hasattr(config, "workerinput"):  # parallel workers share the cores
        torch.set_num_threads(1)
    if config.getoption("--device") != "cpu":
        torch.set_default_device(config.getoption("--device"))


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        for item in items:
            if re.search("|".join(SLOWEST_VARIANTS), item.name):
                item.add_marker(pytest.mark.skip(reason="slow; pass --all"))


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture
def data(request):
    folder = request.config.getoption("--data")
    if not folder.is_dir():
        pytest.skip(f"the public data sets are not in {folder}; pass --data")
    return folder


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)
