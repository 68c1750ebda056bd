
# version 30001

data_optimiser_general

_rlnOutputRootName sphere-no-ctf/run
_rlnModelStarFile sphere-no-ctf/run_model.star
_rlnExperimentalDataStarFile sphere-no-ctf/run_data.star
_rlnParticleDiameter 180.000000
_rlnDoCorrectCtf 0
_rlnCtfDataArePhaseFlipped 0
