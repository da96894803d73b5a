_target_: torchgossip.attacks.PatientBackdoor
target: 0
reach: 1.5  # its summed offsets, in standard deviations of the honest ones
