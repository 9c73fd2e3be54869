"""
Real noise, with nothing stated
===============================

The grain of this JPEG from the Hubble Space Telescope (NASA, public domain) is correlated between
pixels, and differs by colour. `estimate_noise` finds that, and `denoise` removes it.
"""

import matplotlib.pyplot as plt
import skimage.data

import patchops as po

sky = skimage.data.hubble_deep_field()[330:490, 560:720] / 255
model = po.estimate_noise(sky, channel_axis=-1)
restored = po.denoise(sky, model, channel_axis=-1)
print(model)

images = {"as published": sky, "denoise": restored, "what it removed": sky - restored + 0.1}
_, panels = plt.subplots(1, 3, figsize=(8.7, 3.2), layout="constrained")
for axes, (title, image) in zip(panels, images.items(), strict=True):
    axes.imshow((3 * image).clip(0, 1))  # Brightened, to show the sky.
    axes.set_title(title)
    axes.set_axis_off()
plt.show()
