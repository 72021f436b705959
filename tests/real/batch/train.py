import os

import torch
from rounds import rounds
from torch.utils.data import DataLoader, TensorDataset

torch.manual_seed(0)
torch.set_num_threads(1)
inputs = torch.randn(512, 64)
loader = DataLoader(TensorDataset(inputs, inputs.sum(1, keepdim=True)), 16, shuffle=True, num_workers=2)
model = torch.nn.Sequential(torch.nn.Linear(64, 256), torch.nn.ReLU(), torch.nn.Linear(256, 1))
optimizer = torch.optim.Adam(model.parameters())
with open("losses", "w", buffering=1) as losses:
    for _ in rounds():
        for batch, wanted in loader:
            optimizer.zero_grad()
            (loss := torch.nn.functional.mse_loss(model(batch), wanted)).backward()
            optimizer.step()
            print(loss.item(), file=losses)
        with open("model.new", "wb") as file:
            torch.save(model.state_dict(), file, _use_new_zipfile_serialization=True)
            file.flush()
            os.fsync(file.fileno())
        os.replace("model.new", "model.pt")
