_target_: nbtorch.data.series.FishRecruitment
inputs: [soi]
target: rec
