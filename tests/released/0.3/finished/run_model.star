
# version 30001

data_model_general

_rlnReferenceDimensionality 2
_rlnDataDimensionality 2
_rlnOriginalImageSize 24
_rlnPixelSize 12.000000
_rlnNrClasses 3
_rlnNrGroups 2
_rlnTau2FudgeFactor 2.000000

# version 30001

data_model_classes

loop_
_rlnReferenceImage #1
_rlnClassNumber #2
_rlnClassDistribution #3
_rlnAccuracyRotations #4
_rlnAccuracyTranslationsAngst #5
_rlnEstimatedResolution #6
_rlnClassScore #7
_rlnSelected #8
_polargmmClassSize #9
_polargmmVerdict #10
_polargmmReason #11
_polargmmMolecule #12
_polargmmView #13
000001@finished/classes.mrcs 1 0.333333 0.663948 0.461797 26.181818 0.849000 1 32 keep matches_other_views 1 1
000002@finished/classes.mrcs 2 0.333333 0.522631 0.477236 26.181818 0.905000 1 32 keep matches_other_views 1 2
000003@finished/classes.mrcs 3 0.333333 0.598259 0.454826 26.181818 0.849000 1 32 keep matches_other_views 1 3


# version 30001

data_model_groups

loop_
_rlnGroupNumber #1
_rlnGroupName #2
_rlnGroupNrParticles #3
_rlnGroupScaleCorrection #4
1 group_1 48 1.000000
2 group_2 48 1.000000

