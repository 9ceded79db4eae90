"""The built-in kernels by name. Each name stands for a factory, a function `(model, data, **options) -> Kernel`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torchsv.core.capabilities import capability
from torchsv.core.data import Data
from torchsv.core.model import StateSpaceModel
from torchsv.errors import SettingsError, unknown_name
from torchsv.mcmc.adaptive_sites import AdaptiveSites
from torchsv.mcmc.charted import ChartedHMC, chart_of
from torchsv.mcmc.gradient_path import GradientPathUpdate, default_gradient_proposal
from torchsv.mcmc.hmc import CentredHMC, InterweavedHMC, JointHMC, Trajectory
from torchsv.mcmc.independent import IndependentMarginal, rough_posterior_of
from torchsv.mcmc.innovations import LONG_TRAJECTORY, InnovationHMC, innovations_of
from torchsv.mcmc.kernel import Composed, Kernel
from torchsv.mcmc.particle_gibbs import GibbsUpdate, JointUpdate, PathUpdate
from torchsv.mcmc.pmmh import ParticleMarginal
from torchsv.mcmc.traits import traits_of
from torchsv.smc import Proposal
from torchsv.smc.gradient.choice import GRADIENT_PROPOSALS

KernelFactory = Callable[..., Kernel]

_DEFAULT_BLOCK = 25
_USUAL_TRAJECTORY = Trajectory(length=3.0, max_steps=64)
_STIFF_TRAJECTORY = Trajectory(length=7.0, max_steps=80, integrator="omelyan")
_NAMED_OPTIONS = ("proposal", "resampling", "integrator")  # the others take numbers
_PARTICLE_OPTIONS = {"particles", "block", "twisted", "proposal", "resampling"}


def make_kernel(model: StateSpaceModel, data: Data, sampler: str | KernelFactory = "auto", **options: Any) -> Kernel:
    """Build a Markov kernel for the posterior of `model` given `data`.

    Args:
        sampler: "hmc", "pgas", "hmc+pgas", "pmmh" or "independent-pmmh"; or a subclass of `Kernel`, or any function
            `(model, data, **options)` that returns one. "auto" takes HMC for the Gaussian latent variables, unless
            an option asks for particles, PGAS for the others, and PMMH if the states have no density. It takes
            "independent-pmmh" for a model that opens it and not HMC.
        options: Those of the sampler. For a named one, None stands for the default, except that `block=None`
            is the whole path.
    """
    if isinstance(sampler, str):
        options = {key: value for key, value in options.items() if value is not None or key == "block"}
        name = _best_kernel(model, data, options) if sampler == "auto" else sampler
        if name not in KERNELS:
            raise SettingsError(unknown_name("sampler", name, ["auto", *KERNELS]))
        check_numbers(options)
        factory = KERNELS[name]
    elif callable(sampler):
        name, factory = getattr(sampler, "__name__", type(sampler).__name__), sampler
    else:
        raise SettingsError(
            "A sampler is a name, a subclass of Kernel, or a function (model, data) that returns a Kernel, "
            f"not an instance of {type(sampler).__name__}."
        )
    check_signature(name, factory, options)
    kernel = factory(model, data, **options)
    if not isinstance(kernel, Kernel):
        raise SettingsError(f"The sampler {name} must return a Kernel, not {type(kernel).__name__}.")
    return kernel


def check_numbers(options: Mapping[str, Any]) -> None:
    """Raise if an option of a built-in sampler that takes a number is given text or several values."""
    for option, value in options.items():
        named = option in _NAMED_OPTIONS or (option, value) == ("block", "auto")
        if isinstance(value, Sequence | Mapping) and not named:
            raise SettingsError(f"The sampler's option {option} takes a number, or true or false, not {value!r}.")


def check_signature(name: str, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Raise unless `function(model, data, **options)` is a valid call."""
    signature = inspect.signature(function)
    try:
        signature.bind(None, None, **options)
    except TypeError as error:
        known = list(signature.parameters)[2:]
        if unknown := [option for option in options if option not in known]:
            takes = ", ".join(known) or "none"
            raise SettingsError(f"The sampler {name} has no option {unknown[0]!r}; it takes {takes}.") from error
        raise SettingsError(f"The sampler {name} is called with (model, data) and its options: {error}.") from error


def _best_kernel(model: StateSpaceModel, data: Data, options: Mapping[str, Any]) -> str:
    size, gaussian, missing_density = traits_of(model, data)
    usable = not missing_density or _states_its_own_density(model)
    if usable and not _PARTICLE_OPTIONS & set(options) and (gaussian == size or chart_of(model, data) is not None):
        return "hmc"
    if innovations_of(model, data) and not {"ancestor_sampling", "interweave", *_PARTICLE_OPTIONS} & set(options):
        return "hmc"
    if rough_posterior_of(model, data) and set(options) <= {"compile"}:
        return IndependentMarginal.name
    if missing_density:
        return "pmmh"
    return "hmc+pgas" if 0 < gaussian < size and model.memory == "step" else "pgas"


def _states_its_own_density(model: StateSpaceModel) -> bool:
    """HMC calls only `log_density`, so a model that overrides it needs no density in its transition."""
    return type(model).log_density is not StateSpaceModel.log_density


def _hmc(
    model: StateSpaceModel,
    data: Data,
    trajectory: float | None = None,
    target_acceptance: float = 0.8,
    max_steps: int | None = None,
    compile: bool = False,
    integrator: str | None = None,
) -> Kernel:
    """HMC for the parameters and the whole path."""
    innovated, stiff = innovations_of(model, data) is not None, capability(model, "is_stiff")
    usual = LONG_TRAJECTORY if innovated else _STIFF_TRAJECTORY if stiff and stiff(data) else _USUAL_TRAJECTORY
    given: dict[str, Any] = {"length": trajectory, "max_steps": max_steps, "integrator": integrator}
    given = {name: value for name, value in given.items() if value is not None}
    settings = usual._replace(acceptance=target_acceptance, compile=compile, **given)
    if innovated:
        if settings.integrator != "leapfrog":
            raise SettingsError("HMC on a model's innovations takes only the integrator leapfrog.")
        return InnovationHMC(model, data, settings)
    if capability(model, "innovations") and rough_posterior_of(model, data):
        raise SettingsError(
            f"HMC cannot move this model's path, as in war-sv at K = p. Use {IndependentMarginal.name}."
        )
    traits = traits_of(model, data)
    if not _states_its_own_density(model):
        traits.require_density("hmc")
    if (chart := chart_of(model, data)) is not None:
        return ChartedHMC(model, data, chart, settings)
    if traits.gaussian < traits.size:
        raise SettingsError(
            f"HMC needs Gaussian autoregressive latents, and this model declares {traits.gaussian} of its "
            f"{traits.size} state coordinates as such. Use the sampler {'hmc+' if traits.gaussian else ''}pgas."
        )
    return JointHMC(model, data, AdaptiveSites(model, data), settings, cache_gradient=True)


def _pgas(
    model: StateSpaceModel,
    data: Data,
    particles: int = 32,
    block: int | str | None = "auto",
    twisted: bool | None = None,
    ancestor_sampling: bool | None = None,
    interweave: bool | None = None,
    proposal: str | Proposal | None = None,
    resampling: Any = None,
    compile: bool = False,
    trajectory: float = 5.0,
) -> Kernel:
    """Conditional SMC for the path, then the parameters given the path, then the parameters together with `u`.

    With `interweave` true, that last step holds `u`; with false there is none. Its trajectory is longer than HMC's,
    since a sweep costs about twenty gradients anyway.
    """
    traits, free = traits_of(model, data), _free_parameters(model)
    if proposal == "twisted":
        twisted, proposal = True, None
    if (twisted or interweave) and not traits.gaussian:
        raise SettingsError("Twisting and interweaving need a model with Gaussian autoregressive latents.")
    if twisted and proposal is not None:
        raise SettingsError("The twist is itself a proposal: give either twisted=True or a proposal.")
    if proposal is None and twisted is None and ancestor_sampling is not False and not traits.gaussian:
        proposal = None if traits.missing_density else default_gradient_proposal(model, data, traits.size)
    sites = AdaptiveSites(model, data, final_iterations=40)
    twist = sites if traits.gaussian and twisted is not False and proposal is None else None
    sweep = _path_update(
        model,
        data,
        twist,
        particles,
        block,
        ancestor_sampling,
        proposal=proposal,
        resampling=resampling,
        compile=compile,
    )

    kernels: list[Kernel] = [sweep]
    gibbs_parameters = capability(model, "gibbs_parameters")
    own = free & gibbs_parameters(data) if gibbs_parameters and capability(model, "gibbs_update") else set()
    if own:
        kernels.append(GibbsUpdate(model, data))
    if free - own:
        kernels.append(CentredHMC(model, data, free - own, compile=compile))
    if free and interweave:
        kernels.append(InterweavedHMC(model, data, sites, compile=compile))
    elif free and traits.gaussian and interweave is None:
        kernels.append(JointUpdate(model, data, sites, Trajectory(trajectory, max_steps=32, compile=compile)))
    if free - own or traits.gaussian or sweep.options["block"] or sweep.options["ancestor_sampling"]:
        traits.require_density("pgas")
    return Composed(*kernels)


def _hmc_and_pgas(
    model: StateSpaceModel,
    data: Data,
    particles: int = 32,
    block: int | str | None = "auto",
    trajectory: float = 3.0,
    target_acceptance: float = 0.8,
    proposal: str | Proposal | None = None,
    resampling: Any = None,
    compile: bool = False,
) -> Kernel:
    """HMC for the parameters and the Gaussian latent variables, then PGAS for the others, or for all if none remain."""
    traits = traits_of(model, data)
    traits.require_density("hmc+pgas")
    if not traits.gaussian:
        raise SettingsError("HMC needs Gaussian autoregressive latents. Use the sampler pgas.")
    sites = AdaptiveSites(model, data)
    joint = JointHMC(model, data, sites, Trajectory(trajectory, target_acceptance, 32, compile), cache_gradient=False)
    others = slice(traits.gaussian, traits.size) if traits.gaussian < traits.size else None
    twist = sites if others is None and proposal in (None, "twisted") else None
    options = {"coordinates": others, "proposal": None if twist else proposal, "resampling": resampling}
    return Composed(joint, _path_update(model, data, twist, particles, block, None, compile=compile, **options))


def _path_update(
    model: StateSpaceModel,
    data: Data,
    twist: AdaptiveSites | None,
    particles: int,
    block: int | str | None,
    ancestor_sampling: bool | None,
    **options: Any,
) -> PathUpdate:
    """Time blocks and ancestor sampling are the default wherever they are valid, which is in a Markov model."""
    if particles < 2:
        raise SettingsError(f"Particle Gibbs needs at least 2 particles, not {particles}.")
    markov = model.memory == "step"
    options = {key: value for key, value in options.items() if value is not None}
    options["block"] = (_DEFAULT_BLOCK if markov else None) if block == "auto" else block or None
    options["ancestor_sampling"] = markov if ancestor_sampling is None else ancestor_sampling
    options["ess_threshold"] = 1.0 if options["ancestor_sampling"] else 0.5  # resampling coalesces the lineages
    if options.get("proposal") in list(GRADIENT_PROPOSALS):
        return GradientPathUpdate(model, data, traits_of(model, data).size, particles=particles, **options)
    return PathUpdate(model, data, twist, particles=particles, **options)


def _free_parameters(model: StateSpaceModel) -> set[str]:
    return {name for name, parameter in model.declared_parameters().items() if parameter.free}


KERNELS: dict[str, KernelFactory] = {
    "hmc": _hmc,
    "pgas": _pgas,
    "hmc+pgas": _hmc_and_pgas,
    "pmmh": ParticleMarginal,
    IndependentMarginal.name: IndependentMarginal,
}
