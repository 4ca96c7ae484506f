"""The names that a node's `format` accepts. No reader is imported to check one."""

# Headerless samples, each with its SigMF datatype.
RAW_FORMATS = {
    "cu8": "cu8",
    "cs8": "ci8",
    "cs16": "ci16_le",
    "cs16be": "ci16_be",
    "cu16": "cu16_le",
    "cs32": "ci32_le",
    "cf32": "cf32_le",
    "complex64": "cf32_le",
    "cf32be": "cf32_be",
    "cf64": "cf64_le",
    "u8": "ru8",
    "s8": "ri8",
    "s16le": "ri16_le",
    "s16be": "ri16_be",
    "u16le": "ru16_le",
    "s24le": "ri24_le",
    "s32le": "ri32_le",
    "s32be": "ri32_be",
    "f32": "rf32_le",
    "f32be": "rf32_be",
    "f64": "rf64_le",
}
SEISMIC_FORMATS = ("mseed", "sac", "seismic")
LIVE_FORMATS = ("wav", *RAW_FORMATS)
FORMATS = ("csv", "tsv", "wav", "flac", "sigmf", "sdriq", "npy", *SEISMIC_FORMATS, *RAW_FORMATS)
