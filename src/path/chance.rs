//! The random parts of a path. Logarithms and the like come from `libm`, since those of the
//! platform may differ in the last bit, and a run has to replay anywhere.

use crate::document::deserialize_by_parsing;
use crate::endpoint::Rng;
use crate::time::Span;
use std::str::FromStr;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Probability(pub(super) f64);

deserialize_by_parsing!(Probability, "A share, such as \"0.5%\"");

impl Probability {
    pub fn share(self) -> f64 {
        self.0
    }

    pub fn is_some(self) -> bool {
        self.0 > 0.0
    }

    pub(super) fn strikes(self, rng: &mut Rng) -> bool {
        self.is_some() && rng.unit() < self.0
    }
}

impl FromStr for Probability {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().strip_suffix('%').and_then(|number| number.trim_end().parse::<f64>().ok())
        {
            Some(percent @ 0.0..=100.0) => Ok(Self(percent / 100.0)),
            _ if text.trim() == "0" => Ok(Self(0.0)),
            _ => Err(format!("`{text}` is not a share from 0% to 100%, such as \"0.5%\"")),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
enum Shape {
    /// Up to its size, either way.
    Uniform,
    /// With its size as the standard deviation, cut off at three.
    Normal,
    /// Only later, with its size as the mean.
    Exponential,
    /// The same with a heavy tail, of shape 2, cut off at a hundred times the mean.
    Pareto,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Jitter(Shape, Span);

deserialize_by_parsing!(
    Jitter,
    "A duration, after uniform: (the default), normal:, exponential: or pareto:"
);

impl Jitter {
    pub(super) fn most_early(self) -> Span {
        match self.0 {
            Shape::Uniform => self.1,
            Shape::Normal => self.1 * 3,
            Shape::Exponential | Shape::Pareto => Span::ZERO,
        }
    }

    pub(super) fn draw(self, rng: &mut Rng) -> Span {
        // In (0, 1], so that it has a logarithm.
        let unit = 1.0 - rng.unit();
        let factor = match self.0 {
            Shape::Uniform => 2.0 * unit - 1.0,
            // Box and Muller's transform.
            Shape::Normal => {
                libm::sqrt(-2.0 * libm::log(unit)) * libm::cos(std::f64::consts::TAU * rng.unit())
            }
            .clamp(-3.0, 3.0),
            Shape::Exponential => -libm::log(unit),
            Shape::Pareto => (1.0 / libm::sqrt(unit) - 1.0).min(100.0),
        };
        Span::nanos((self.1.as_nanos() as f64 * factor) as i64).max(-self.most_early())
    }
}

impl FromStr for Jitter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (shape, size) = text.split_once(':').unwrap_or(("uniform", text));
        let shape = match shape.trim().eq_ignore_ascii_case("exp") {
            true => Shape::Exponential,
            false => crate::document::named(shape)?,
        };
        Ok(Self(shape, size.parse::<Span>().map_err(|error| error.to_string())?))
    }
}
