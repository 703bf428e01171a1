"""What a plug-in builds on. docs/extending.md says which parts of each are public."""

from flexcosim.sims.start_method import keeping_start_method

with keeping_start_method():
    from flexcosim.agents.aggregation.methods.virtual_batteries import Summed as Method
    from flexcosim.agents.aggregation.strategies import FlexibilityCosts
    from flexcosim.agents.aggregator.protections import Protection
    from flexcosim.agents.bidding.strategy import Markup, Observation, Strategy
    from flexcosim.agents.devices.envelope import make_envelope
    from flexcosim.agents.devices.fleet import Fleet, Setting, Step
    from flexcosim.agents.devices.pyomo_device import PyomoDevice
    from flexcosim.agents.market.scheme import Scheme
    from flexcosim.protocols.hierarchy.messages import Offer
    from flexcosim.protocols.market.messages import BidCurve
    from flexcosim.sims.experiments.audit.inferences import Inference
    from flexcosim.sims.experiments.audit.truth import Truth
    from flexcosim.sims.experiments.audit.view import View
    from flexcosim.sims.experiments.extending import register
    from flexcosim.sims.running.parties import Party

__all__ = [
    "BidCurve",
    "Fleet",
    "FlexibilityCosts",
    "Inference",
    "Markup",
    "Method",
    "Observation",
    "Offer",
    "Party",
    "Protection",
    "PyomoDevice",
    "Scheme",
    "Setting",
    "Step",
    "Strategy",
    "Truth",
    "View",
    "make_envelope",
    "register",
]
