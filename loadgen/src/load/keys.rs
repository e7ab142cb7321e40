//! Which key each operation uses.

use anyhow::{Context, Result};
use clap::value_parser;
use rand::Rng;
use rand_distr::Zipf;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Distribution {
    Uniform,
    Zipf,
}

#[derive(clap::Args)]
pub struct KeyOptions {
    /// How many keys there are
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u32).range(1..))]
    pub keys: u32,
    /// How keys are drawn
    #[arg(long, value_enum, default_value_t = Distribution::Uniform)]
    distribution: Distribution,
    /// The skew of Zipf keys
    #[arg(long, default_value_t = 0.99, value_name = "S")]
    zipf_exponent: f64,
}

impl KeyOptions {
    pub fn build(&self) -> Result<Keys> {
        Ok(match self.distribution {
            Distribution::Uniform => Keys::Uniform(self.keys),
            Distribution::Zipf => Keys::Zipf(
                Zipf::new(self.keys.into(), self.zipf_exponent)
                    .ok()
                    .filter(|_| self.zipf_exponent.is_finite())
                    .context("--zipf-exponent must be a number, 0 or more")?,
            ),
        })
    }
}

#[derive(Clone, Copy)]
pub enum Keys {
    Uniform(u32),
    Zipf(Zipf<f64>),
}

impl Keys {
    /// A key's number, from 0. Under Zipf, 0 is the hottest.
    pub fn draw(&self, random: &mut impl Rng) -> u32 {
        match self {
            Self::Uniform(count) => random.random_range(0..*count),
            Self::Zipf(zipf) => (random.sample(zipf) - 1.0) as u32,
        }
    }
}
