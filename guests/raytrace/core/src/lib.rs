//! A ray tracer for one scene: a shiny sphere that bounces on a chequered floor.
//!
//! It uses only arithmetic that IEEE 754 defines exactly, so every machine gives the same pixels.

mod vector;

use std::ops::Range;
use vector::{Vector, vector};

/// Red, green and blue.
pub const PIXEL_BYTES: usize = 3;

const EYE: Vector = vector(0.0, 2.0, -7.5);
/// Towards the sun; its length is 1.
const SUN: Vector = vector(-0.48, 0.8, -0.36);
const HAZE: Vector = vector(0.75, 0.85, 0.95);
const ZENITH: Vector = vector(0.1, 0.3, 0.8);
const PAINT: Vector = vector(0.85, 0.08, 0.05);
const TILES: [Vector; 2] = [vector(0.85, 0.85, 0.8), vector(0.08, 0.1, 0.14)];
const AMBIENT: f32 = 0.25;
/// Where a pixel's rays pass through it. A turned grid smooths edges that are nearly level.
const SAMPLES: [(f32, f32); 4] = [(0.375, 0.125), (0.875, 0.375), (0.625, 0.875), (0.125, 0.625)];
const FRAMES_PER_BOUNCE: u32 = 16;
const FRAMES_PER_CROSSING: u32 = 48;

/// The size of the frames, in pixels.
#[derive(Clone, Copy)]
pub struct Screen {
    pub width: u32,
    pub height: u32,
}

/// The centre of the sphere, whose radius is 1.
#[derive(Clone, Copy)]
struct Sphere(Vector);

/// Where the sphere is in a frame: on a parabola from bounce to bounce, going to and fro.
pub fn position(frame: u32) -> [f32; 3] {
    let flight = (frame % FRAMES_PER_BOUNCE) as f32 / FRAMES_PER_BOUNCE as f32;
    let way = (frame % (2 * FRAMES_PER_CROSSING)).abs_diff(FRAMES_PER_CROSSING);
    let x = 2.5 - 5.0 * way as f32 / FRAMES_PER_CROSSING as f32;
    [x, 1.0 + 8.0 * flight * (1.0 - flight), 0.0]
}

impl Screen {
    pub fn pixels(self) -> u32 {
        self.width * self.height
    }

    /// The bytes of some pixels, which are counted row by row from the top left.
    pub fn render(self, [x, y, z]: [f32; 3], pixels: Range<u32>) -> Vec<u8> {
        let (sphere, scale) = (Sphere(vector(x, y, z)), 0.8 / self.height as f32);
        let (left, top) = (self.width as f32 / 2.0, self.height as f32 * 0.42);
        let mut bytes = Vec::with_capacity(pixels.len() * PIXEL_BYTES);
        for pixel in pixels {
            let (column, row) = ((pixel % self.width) as f32, (pixel / self.width) as f32);
            let mut sum = vector(0.0, 0.0, 0.0);
            for (across, down) in SAMPLES {
                let ray = vector((column + across - left) * scale, (top - row - down) * scale, 1.0);
                sum = sum + sphere.trace(ray.unit());
            }
            let light = sum * (1.0 / SAMPLES.len() as f32);
            // The root stands in for the screen's gamma.
            bytes.extend([light.x, light.y, light.z].map(|part| (part.sqrt() * 255.0) as u8));
        }
        bytes
    }

    /// A whole frame's pixels as a PNG file.
    pub fn encode(self, pixels: &[u8]) -> Result<Vec<u8>, png::EncodingError> {
        let mut file = Vec::new();
        let mut encoder = png::Encoder::new(&mut file, self.width, self.height);
        encoder.set_color(png::ColorType::Rgb);
        encoder.set_compression(png::Compression::Fast);
        encoder.set_filter(png::Filter::Up);
        let mut writer = encoder.write_header()?;
        writer.write_image_data(pixels)?;
        writer.finish()?;
        Ok(file)
    }
}

impl Sphere {
    /// How far along a ray from outside its surface is.
    fn distance(self, origin: Vector, ray: Vector) -> Option<f32> {
        let offset = self.0 - origin;
        let along = offset.dot(ray);
        let depth = 1.0 + along * along - offset.dot(offset);
        (along > 0.0 && depth > 0.0).then(|| along - depth.sqrt())
    }

    /// The light that reaches the eye along a ray.
    fn trace(self, ray: Vector) -> Vector {
        let Some(distance) = self.distance(EYE, ray) else { return self.surroundings(EYE, ray) };
        let point = EYE + ray * distance;
        let normal = point - self.0;
        let mirrored = ray.reflect(normal);
        let paint = PAINT * (AMBIENT + (1.0 - AMBIENT) * positive(normal.dot(SUN)));
        let glint = (0..6).fold(positive(mirrored.dot(SUN)), |glint, _| glint * glint);
        paint.towards(self.surroundings(point, mirrored), 0.22) + vector(glint, glint, glint)
    }

    /// The light of the floor or the sky.
    fn surroundings(self, origin: Vector, ray: Vector) -> Vector {
        if ray.y > -1e-4 {
            return HAZE.towards(ZENITH, positive(ray.y).sqrt());
        }
        let distance = -origin.y / ray.y;
        let point = origin + ray * distance;
        let tile = TILES[((floor(point.x) ^ floor(point.z)) & 1) as usize];
        let sunlight = if self.distance(point, SUN).is_some() { 0.0 } else { SUN.y };
        let mist = distance * distance / (distance * distance + 1_600.0);
        (tile * (AMBIENT + (1.0 - AMBIENT) * sunlight)).towards(HAZE, mist)
    }
}

/// `f32::floor` would cost a call in native code.
fn floor(number: f32) -> i32 {
    let whole = number as i32;
    whole.wrapping_sub((whole as f32 > number).into())
}

/// `f32::max` would also handle NaN, which costs a call in wasm.
fn positive(number: f32) -> f32 {
    if number > 0.0 { number } else { 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sphere_is_red_where_it_is_and_leaves_sky_where_it_is_not() {
        let screen = Screen { width: 160, height: 90 };
        let pixel = 37 * 160 + 80;
        let colour = |centre| screen.render(centre, pixel - 160 * 2..pixel - 160 * 2 + 1);
        let (sphere, sky) = (colour([0.0, 2.0, 0.0]), colour([2.5, 1.0, 0.0]));
        assert!(sphere[0] > sphere[2] + 40 && sky[2] > sky[0], "{sphere:?} {sky:?}");
    }

    #[test]
    fn the_sphere_touches_the_floor_at_each_bounce_and_never_sinks() {
        for frame in 0..200 {
            let height = position(frame)[1];
            assert!(height >= 1.0 && (height == 1.0) == (frame % FRAMES_PER_BOUNCE == 0));
        }
    }
}
