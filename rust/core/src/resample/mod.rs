//! Resampling without refitting.
