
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
000001@finished/classes.mrcs 1 0.333333 0.650134 0.459626 26.181818 0.995070 1 32
000002@finished/classes.mrcs 2 0.333333 0.535919 0.484860 26.181818 0.985485 1 32
000003@finished/classes.mrcs 3 0.333333 0.595186 0.456967 26.181818 0.964423 1 32

