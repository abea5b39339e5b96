from semiq._basics.types import Array, Sampler

def has_avx2() -> bool: ...
def set_threads(count: int, /) -> None: ...
def chain_product(matrices: Array) -> Array: ...
def forward_backward(
    symbols: Array, emission: Array, transitions: Array, initial: Array, uniforms: Array
) -> tuple[float, Array, Array, Array, Array]: ...
def stationary_law(rates: Array) -> Array: ...
def draw(law: Sampler, count: int, seed: int) -> Array: ...
def piecewise_values(edges: Array, coefficients: Array, x: Array) -> Array: ...
def panel_series(
    lows: Array,
    highs: Array,
    values: Array,
    analysis: Array,
    at_ends: Array,
    relative: float,
    height: float,
    area: float,
) -> tuple[Array, Array]: ...
def piecewise_laplace(
    edges: Array, moments: Array, left: Array, right: Array, s: Array
) -> Array: ...
def complex_exponential(z: Array, less_one: bool) -> Array: ...
def legendre_moments(s: Array, masses: Array, slots: Array, count: int, order: int) -> Array: ...
def phase_law(series: Array, doublings: Array, ticks: Array) -> Array: ...
def exponential_series(z: Array, middles: Array, halves: Array) -> Array: ...
def product_integral(
    places: Array,
    weights: Array,
    mass: Array,
    block: int,
    edges: Array,
    powers: Array,
    start: Array,
    stops: Array,
    tol: float,
    floor: float,
) -> tuple[Array, Array]: ...
def convolution_weights(
    edges: Array,
    first: Array,
    last: Array,
    offsets: Array,
    law_edges: Array,
    density: Array,
    atoms: Array,
    probs: Array,
) -> tuple[Array, Array]: ...
def renewal_collocation(
    bands: list[tuple[Array, ...]],
    channels: Array,
    places: Array,
    weights: Array,
    size: int,
    to_series: Array,
    to_nodes: Array,
    unit: float,
    marks: Array,
    potentials: Array,
    before: Array,
    source: Array,
) -> tuple[Array, Array]: ...
def lattice_recursion(
    laws: list[tuple[Array, Array]],
    channels: Array,
    places: Array,
    weights: Array,
    size: int,
    marks: Array,
    before: Array,
    source: Array,
) -> tuple[Array, Array]: ...
def orbit_values(sweep: tuple[Array, ...], skipped: int) -> Array: ...
def orbit_integrals(sweep: tuple[Array, ...], weights: Array, poles: Array) -> Array: ...
def exponential_sum(rates: Array, weights: Array, x: Array) -> Array: ...
def panel_convolution(
    source: Array, target: Array, measures: list[tuple[Array, ...]], slope: float
) -> tuple[Array, Array]: ...
def panel_products(
    blocks: Array, places: Array, rows: int, group: Array, inputs: Array
) -> Array: ...
def shifted_sums(edges: Array, series: Array, atoms: Array, masses: Array, x: Array) -> Array: ...
def workload_path(
    recursion: tuple[object, ...], start: int, skipped: int, count: int, seed: int
) -> tuple[Array, Array]: ...
def factorial_moments(
    sojourns: list[tuple[int, float, Array]], log_mix: Array, states: int, order: int
) -> Array: ...
def level_recursion(
    rates: Array, birth: Array, death: Array, readout: Array, first: int, middle: int, last: int
) -> Array: ...
def jacobi_recursion(
    links: Array, maps: Array, laws: int, size: int, resolution: float
) -> tuple[Array, Array]: ...
def poisson_mixture(means: Array, weights: Array, floor: float, first: int, size: int) -> Array: ...
def simulate_occupancy(
    start: Array,
    transitions: Array,
    law: Array,
    sojourns: list[Sampler],
    arrival_rate: Array,
    speed: Array,
    services: list[Sampler],
    service: Array,
    warm_up: float,
    duration: float,
    runs: int,
    seed: int,
) -> list[Array]: ...
def shifted_means(
    edges: Array,
    coefficients: Array,
    law_edges: Array,
    density: Array,
    atoms: Array,
    probs: Array,
    x: Array,
    stretch: float,
) -> Array: ...
def resequencing_runs(
    cumulative: Array,
    gaps: list[Sampler],
    gap_of: Array,
    services: list[Sampler],
    service_of: Array,
    starts: Array,
    skipped: int,
    count: int,
    seed: int,
) -> tuple[Array, Array]: ...
def simulate_claims(
    start: Array,
    chain: Array,
    sojourns: list[Sampler],
    sojourn_of: Array,
    kind_of: Array,
    sizes: Array,
    size_laws: list[Sampler],
    size_of: Array,
    delays: list[Sampler],
    delay_of: Array,
    discount: float,
    by_event: bool,
    first: float,
    spacing: float,
    per_run: int,
    runs: int,
    seed: int,
) -> tuple[Array, Array]: ...
def marked_chain(
    places: Array,
    chances: Array,
    state: Array,
    lag: Array,
    level: Array,
    far_level: float,
    unit: float,
    stages: list[tuple[Array, Array]],
    weights: Array,
    whole: Array,
    under_way: Array,
    theta: Array,
) -> Array: ...
def drift_filter(
    count: Array,
    exposure: Array,
    settings: Array,
    first_level: float,
    memory: float,
    worst: float,
) -> tuple[Array, Array, Array]: ...
