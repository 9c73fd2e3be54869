"""The named denoisers, by the command's word for each. This imports nothing, so the command starts fast."""

METHODS = {
    "epll": "epll",
    "synthesis": "synthesis_denoise",
    "nlm": "nlm",
    "bilateral": "bilateral",
    "pog-nlm": "pog_nlm",
    "glide": "glide",
    "nl-bayes": "nl_bayes",
    "bm3d": "bm3d",
}
