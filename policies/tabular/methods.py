"""The methods for tabular problems. Reading this imports none of them."""

from policies.method import Method
from policies.tabular.settings import DirectSettings, LabelledSettings, direct_values

METHODS = {
    "cp-direct": Method(
        "PPO on the exact likelihood of the count draws",
        "policies.tabular.direct:DirectAgent",
        DirectSettings,
        trained=True,
        presets=direct_values,
    ),
    "v-drl": Method(
        "PPO on labelled participants",
        "policies.tabular.vanilla:VanillaAgent",
        LabelledSettings,
        trained=True,
    ),
    "opt": Method(
        "the exact optimum", "policies.tabular.exact.optimal:optimal_policy", baseline=False
    ),
    "whittle": Method("the Whittle index policy", "policies.tabular.whittle:whittle_policy"),
    "fluid": Method(
        "the fluid bound's plan as a feedback policy", "policies.tabular.fluid:fluid_policy"
    ),
    "oft": Method("oldest first", "policies.tabular.heuristics:oldest_first"),
    "myp": Method("the best immediate reward", "policies.tabular.heuristics:myopic"),
    "eqr": Method("equal resources, in turn", "policies.tabular.heuristics:EqualResources"),
}
