"""A fit's hold on its model, which a loaded or unpickled fit builds again when it is asked for."""

import contextlib
from typing import Any

import cloudpickle
import pymc as pm

from epibayes.errors import OptionError
from epibayes.fitting import rebuilding
from epibayes.models.blueprint import Blueprint, blueprint_of
from epibayes.models.extending.changes import KeptData
from epibayes.models.extending.extension import Extend, check_extend


class WithModel:
    """The part of `Fit` that knows its model, or why it has none."""

    groups: Any
    posterior: Any
    _about: dict[str, Any]
    _model: pm.Model | None
    _failure: tuple[Any, str] | None = None
    # The model as it was fitted, whatever is added to the user's own later; see `Rebuilt.basis`.
    _basis: pm.Model | None = None
    _extend: Extend | None = None
    _data = KeptData()

    @property
    def model(self) -> pm.Model | None:
        """The model; None if no factory made it.

        A loaded fit builds it again. It raises OptionError where its factory, solver or extension
        is missing, or where the model had been changed by hand.
        """
        self._failure = None
        if self._lack:
            raise OptionError(self._lack)
        return self._model

    @property
    def blueprint(self) -> Blueprint | None:
        """The factory's description of the model."""
        if self._basis is None:
            self._failure = None
        if self._obstacle:
            raise OptionError(self._obstacle)
        return blueprint_of(self._basis)

    @property
    def _lack(self) -> str:
        """Why a loaded fit cannot build its whole model; empty if it can, or no factory made it."""
        about = self._about
        if self._model is not None or not about["factory"]:
            return ""
        # A failed build may be slow, so it is tried again only with another factory or extension.
        means = rebuilding.factory_of(about), rebuilding.candidates_for(about, self._extend)
        if self._failure is None or self._failure[0] != means:
            self._model, self._basis, why = rebuilding.rebuilt(about, self.groups, self._extend)
            self._failure = means, why
        return self._failure[1]

    @property
    def _obstacle(self) -> str:
        """`_lack`, where not even the factory's own part of the model can be built."""
        lack = self._lack
        return lack if self._basis is None else ""

    def _take(self, extend: Extend) -> None:
        """Use this function as the extension, or refuse it."""
        check_extend(extend)
        if "extension" not in self._about:
            raise OptionError("This fit's model was not built with extend=, so leave it out.")
        self._extend = extend
        if self._lack and not self._obstacle:
            rebuilding.extended_model(self._about, self.posterior, extend)  # for its error

    @property
    def _blueprint_at_hand(self) -> Blueprint | None:
        """`blueprint`, for what can do without it."""
        return None if self._obstacle else self.blueprint

    @property
    def _saved_words(self) -> dict[str, Any]:
        """What `save` kept of the model's words, if they cannot be had from the model."""
        return self._about.get("words", {}) if self._obstacle else {}

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that the factory was called with, its defaults included."""
        options = dict(self._about["options"] or {})
        if "extension" in self._about:  # with only its name, a factory refuses these options
            options["extend"] = self._extension or self._about["extension"]["name"]
        return options

    @property
    def _extension(self) -> Extend | None:
        """The function that the factory was given as ``extend``, if it is at hand."""
        blueprint = self._blueprint_at_hand
        extension = blueprint and blueprint.call.extension
        return extension.function if extension else self._extend

    def _from_factory(self, needs: str) -> Blueprint:
        if self.blueprint is None and (changes := rebuilding.by_hand_in(self._about)):
            raise OptionError(
                f"{needs} the factory's own equations and data, and here {changes}. Forecasts "
                "follow additions and parameters that are set, and extend= keeps those in a refit. "
                "For any other change, use the factory's options or write a factory."
            )
        if self.blueprint is None:
            raise OptionError(f"{needs} a model from one of the factories in epibayes.models.")
        return self.blueprint

    def __getstate__(self) -> dict[str, Any]:
        if not self._about["factory"]:
            return vars(self)
        state = vars(self) | dict.fromkeys(("_model", "_basis", "_failure", "_extend"))
        state.pop("_data", None)
        if "extension" in self._about:
            with contextlib.suppress(Exception):  # the fit is then as one loaded without it
                state["_packed"] = cloudpickle.dumps(self._extension)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_basis": state["_model"]} | state)
        if packed := vars(self).pop("_packed", None):
            with contextlib.suppress(Exception):  # its module may be missing here
                self._extend = cloudpickle.loads(packed)
