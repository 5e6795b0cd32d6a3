"""Train a detector, save it and judge it. For real nights, give `fit` a folder instead."""

from apnea_torch import evaluate, fit, load_detector, simulate
from apnea_torch.training import Dictionary, KullbackLeibler, Mdcs, Mlp

nights = [simulate(ahi, hours=2, seed=ahi) for ahi in range(2, 62, 4)]

mode = Mdcs(dictionary=Dictionary(atoms=64), measure=KullbackLeibler(), classifier=Mlp(epochs=5))
detector = fit(nights[::2], mode, seed=0)
detector.save("model.safetensors")

metrics = evaluate(load_detector("model.safetensors"), nights[1::2])
print(f"Minute AUC on synthetic nights: {metrics['minute']['auc']:.3f}")
