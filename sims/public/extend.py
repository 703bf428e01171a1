"""What a plug-in builds on. docs/extending.md says which parts of each are public."""

from flexcosim.agents.aggregation.methods.virtual_batteries import Summed as Method
from flexcosim.agents.aggregation.strategies import FlexibilityCosts
from flexcosim.agents.devices.envelope import make_envelope
from flexcosim.agents.devices.fleet import Fleet, Setting, Step
from flexcosim.agents.schemes import Scheme
from flexcosim.protocols.messages.day_ahead import Offer
from flexcosim.protocols.messages.market import BidCurve
from flexcosim.sims.audit.inferences import Inference
from flexcosim.sims.audit.truth import Truth
from flexcosim.sims.audit.view import View
from flexcosim.sims.extending import register

__all__ = [
    "BidCurve",
    "Fleet",
    "FlexibilityCosts",
    "Inference",
    "Method",
    "Offer",
    "Scheme",
    "Setting",
    "Step",
    "Truth",
    "View",
    "make_envelope",
    "register",
]
