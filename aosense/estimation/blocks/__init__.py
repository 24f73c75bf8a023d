"""The physical effects that a fit can include, one to a class. `block` says what a class must hold."""

from aosense.estimation.blocks import amplitude, blur, defocus, light, outline, wavefront
from aosense.estimation.blocks.bandwidth import Bandwidth
from aosense.estimation.blocks.block import Block
from aosense.estimation.blocks.fine_phase import FinePhase
from aosense.estimation.blocks.flare import Flare
from aosense.estimation.blocks.gamma import Gamma
from aosense.estimation.blocks.ghost import Ghost
from aosense.estimation.blocks.sampling import Sampling
from aosense.estimation.blocks.turbulence import Turbulence

# A stored state names each block by its place here, so add new ones at the end.
BLOCKS: dict[str, Block] = {
    block.name: block
    for block in (
        wavefront.CoreModes(),
        wavefront.HigherModes(),
        light.Flux(),
        light.Background(),
        light.BackgroundSlope(),
        wavefront.Jitter(),
        Turbulence(),
        defocus.DefocusJitter(),
        defocus.DefocusScale(),
        defocus.DefocusShape(),
        FinePhase(),
        amplitude.Taper(),
        amplitude.AmplitudeRipple(),
        outline.Oval(),
        outline.Obscuration(),
        outline.Cut(),
        outline.Vanes(),
        blur.Vibration(),
        blur.Seeing(),
        blur.SourceSize(),
        blur.Halo(),
        blur.DefocusBlur(),
        Sampling(),
        Ghost(),
        Gamma(),
        Bandwidth(),
        Flare(),
    )
}
