//! The right answers, from the guests' own numeric code run natively over plain memory.
//!
//! The time covers what a job's does: parsing the input for kmeans, and encoding for raytrace.

use super::application::{Application, CENTRES, DIMENSIONS, MAZE, SEED, Sizes};
use super::paths;
use anyhow::{Context, Result, anyhow, ensure};
use atoll_client::Space;
use kmeans_core::{Cloud, Cluster, Points};
use raytrace_core::{Screen, position};
use serde_json::{Value, json};
use std::time::Instant;

/// The guest's default.
const MAX_ROUNDS: u32 = 1_000;

pub enum Reference {
    Kmeans { clusters: Vec<Cluster>, seconds: f64 },
    Raytrace { files: Vec<Vec<u8>>, seconds: f64 },
    Maxp { increments: u32 },
    Labyrinth,
}

fn kmeans(Sizes { points, .. }: Sizes) -> Result<Reference> {
    let file = Cloud { dimensions: DIMENSIONS, centres: CENTRES, seed: SEED }.lines(0..points);
    let start = Instant::now();
    let table = kmeans_core::parse(&file).map_err(|cause| anyhow!(cause))?;
    let mut centres = table.coordinates[..(CENTRES * DIMENSIONS) as usize].to_vec();
    let (points, mut clusters) = (Points::new(table.dimensions, table.coordinates), Vec::new());
    for _ in 0..MAX_ROUNDS {
        clusters = points.assign(&centres);
        let next = kmeans_core::recentre(&centres, &clusters);
        if std::mem::replace(&mut centres, next) == centres {
            break;
        }
    }
    Ok(Reference::Kmeans { clusters, seconds: start.elapsed().as_secs_f64() })
}

fn raytrace(Sizes { width, height, frames, .. }: Sizes) -> Result<Reference> {
    let (screen, start) = (Screen { width, height }, Instant::now());
    let file = |frame| screen.encode(&screen.render(position(frame), 0..screen.pixels()));
    let files = (0..frames).map(file).collect::<Result<_, _>>()?;
    Ok(Reference::Raytrace { files, seconds: start.elapsed().as_secs_f64() })
}

impl Reference {
    pub async fn compute(application: Application, &sizes: &Sizes) -> Result<Self> {
        let compute = move || match application {
            Application::Kmeans => kmeans(sizes),
            Application::Raytrace => raytrace(sizes),
            Application::Maxp => Ok(Self::Maxp { increments: sizes.increments }),
            Application::Labyrinth => Ok(Self::Labyrinth),
        };
        tokio::task::spawn_blocking(compute).await?
    }

    /// How long the native code took, if there is any.
    pub fn seconds(&self) -> Option<f64> {
        match *self {
            Self::Kmeans { seconds, .. } | Self::Raytrace { seconds, .. } => Some(seconds),
            Self::Maxp { .. } | Self::Labyrinth => None,
        }
    }

    pub async fn check(&self, space: &Space, answer: &Value, workers: u32) -> Result<()> {
        let read = async |key: &str| {
            anyhow::Ok(space.get(key).await?.with_context(|| format!("{key:?} is missing"))?.value)
        };
        match self {
            Self::Kmeans { clusters, .. } => {
                let sizes = json!(Vec::from_iter(clusters.iter().map(|cluster| cluster.size)));
                let inertia: f64 = clusters.iter().map(|cluster| cluster.inertia).sum();
                // Workers add in another order, which changes the last digits.
                let is_close = |found: f64| (found - inertia).abs() <= 1e-9 * inertia;
                ensure!(
                    answer["sizes"] == sizes && answer["inertia"].as_f64().is_some_and(is_close),
                    "it gave {answer}, not the sizes {sizes} and the inertia {inertia}"
                );
            }
            Self::Raytrace { files, .. } => {
                let keys: Vec<String> = serde_json::from_value(answer["frames"].clone())?;
                ensure!(keys.len() == files.len(), "it gave {} frames", keys.len());
                for (key, file) in keys.iter().zip(files) {
                    ensure!(read(key).await? == *file, "{key:?} is not the frame of native code");
                }
            }
            Self::Maxp { increments } => {
                let counter = u64::from(*increments) * u64::from(workers);
                ensure!(answer["counter"] == counter, "it gave {answer}, not {counter}");
            }
            Self::Labyrinth => paths::check(str::from_utf8(&read(MAZE).await?)?, answer)?,
        }
        Ok(())
    }
}
