"""The names that a node's `format` accepts. No reader is imported to check one."""

# Headerless samples, each with its SigMF datatype.
RAW_FORMATS = {
    "cu8": "cu8",
    "cs8": "ci8",
    "cs16": "ci16_le",
    "cf32": "cf32_le",
    "complex64": "cf32_le",
    "u8": "ru8",
    "s8": "ri8",
    "s16le": "ri16_le",
    "s32le": "ri32_le",
    "f32": "rf32_le",
    "f64": "rf64_le",
}
SEISMIC_FORMATS = ("mseed", "sac", "seismic")
LIVE_FORMATS = ("wav", *RAW_FORMATS)
FORMATS = ("csv", "tsv", "wav", "flac", "sigmf", "npy", *SEISMIC_FORMATS, *RAW_FORMATS)
