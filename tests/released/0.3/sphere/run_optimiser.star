
# version 30001

data_optimiser_general

_rlnOutputRootName sphere/run
_rlnModelStarFile sphere/run_model.star
_rlnExperimentalDataStarFile sphere/run_data.star
_rlnParticleDiameter 180.000000
_rlnDoCorrectCtf 1
_rlnCtfDataArePhaseFlipped 0
