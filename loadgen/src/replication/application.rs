//! The four applications, and their inputs.

use super::name;
use crate::stage::run_job;
use anyhow::Result;
use atoll_client::Space;
use atoll_client::job::NewJob;
use clap::value_parser;
use serde_json::{Value, json};

pub const CENTRES: u32 = 16;
pub const DIMENSIONS: u32 = 3;
pub const SEED: u64 = 1;
pub const MAZE: &str = "maze";

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Application {
    Kmeans,
    Raytrace,
    Maxp,
    Labyrinth,
}

/// The defaults are the paper's, where it gives one.
#[derive(Clone, Copy, clap::Args)]
#[command(next_help_heading = "Sizes")]
pub struct Sizes {
    /// kmeans: the points, in three dimensions, for 16 centres
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(16..=1_500_000))]
    pub points: u32,
    /// raytrace: the width of a frame
    #[arg(long, default_value_t = 1920, value_parser = value_parser!(u32).range(1..=4096))]
    pub width: u32,
    /// raytrace: the height of a frame
    #[arg(long, default_value_t = 1080, value_parser = value_parser!(u32).range(1..=4096))]
    pub height: u32,
    /// raytrace: the frames
    #[arg(long, default_value_t = 24, value_parser = value_parser!(u32).range(1..=1000))]
    pub frames: u32,
    /// maxp: the increments of each worker
    #[arg(long, default_value_t = 10_000)]
    pub increments: u32,
    /// maxp and labyrinth: the level of their transactions [default: strict and snapshot]
    #[arg(long)]
    pub level: Option<Level>,
    /// labyrinth: the width and the height of the grid
    #[arg(long, default_value_t = 1024)]
    pub side: u32,
    /// labyrinth: the layers of the grid
    #[arg(long, default_value_t = 16)]
    pub layers: u32,
    /// labyrinth: the paths
    #[arg(long, default_value_t = 256)]
    pub paths: u32,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Level {
    Strict,
    Snapshot,
    Release,
}

impl Application {
    /// Makes the input, and gives the argument of the run that is measured. Every node has loaded
    /// the guest afterwards.
    pub async fn prepare(self, space: &Space, sizes: &Sizes, nodes: u32) -> Result<Value> {
        let Sizes { points, width, height, frames, increments, level, side, layers, paths } =
            *sizes;
        let everywhere = async |job: &str, args: Value| {
            run_job(space, &NewJob::new(&name(self), job, Some(nodes), args)).await
        };
        Ok(match self {
            Self::Kmeans => {
                let cloud = json!({
                    "key": "points", "points": points, "dimensions": DIMENSIONS,
                    "centres": CENTRES, "seed": SEED,
                });
                everywhere("generate", cloud).await?;
                json!({"input": "points", "k": CENTRES})
            }
            Self::Raytrace => {
                everywhere("run", json!({"width": 1, "height": 1, "frames": 0})).await?;
                json!({"width": width, "height": height, "frames": frames})
            }
            Self::Maxp => {
                everywhere("run", json!({"increments": 0})).await?;
                json!({"increments": increments, "level": name(level.unwrap_or(Level::Strict))})
            }
            Self::Labyrinth => {
                space.set(MAZE, "d 1 1 1").await?;
                everywhere("run", json!({"input": MAZE})).await?;
                let maze = json!({"key": MAZE, "size": [side, side, layers], "paths": paths, "seed": SEED});
                space.call::<Value>("labyrinth", "generate", &maze).await?;
                json!({"input": MAZE, "level": level.map(name)})
            }
        })
    }
}
