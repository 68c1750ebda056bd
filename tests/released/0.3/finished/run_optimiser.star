
# version 30001

data_optimiser_general

_rlnOutputRootName finished/run
_rlnModelStarFile finished/run_model.star
_rlnExperimentalDataStarFile finished/run_data.star
_rlnParticleDiameter 180.000000
_rlnDoCorrectCtf 1
_rlnCtfDataArePhaseFlipped 0
