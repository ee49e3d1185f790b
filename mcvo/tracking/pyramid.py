"""Image pyramids, and the patches that the other kernels cut from them."""

import cv2
import numpy as np

from mcvo.arrays import Floats, Image, kernel

LEVELS = 5
Pyramid = tuple[Floats, ...]
"""`LEVELS` float32 images, each half the size of the last. Pixel p of level 0 is p / 2^level."""


def build_pyramid(image: Image) -> Pyramid:
    """Level 0 is smoothed a little, which takes most of the bias out of bilinear sampling."""
    taps = np.array([0.2, 0.6, 0.2], np.float32)
    levels = [cv2.sepFilter2D(image, cv2.CV_32F, taps, taps)]
    while len(levels) < LEVELS:
        levels.append(cv2.pyrDown(levels[-1]))
    return tuple(np.asarray(level, np.float32) for level in levels)


@kernel
def sample_square(image: Floats, x: float, y: float, size: int, patch: Floats) -> bool:
    """Fill `patch` (size^2,) bilinearly around (x, y), if that is inside the image.

    Past the border, the border's pixels repeat.
    """
    height, width = image.shape
    if not (0 <= x <= width - 1 and 0 <= y <= height - 1):
        return False
    x, y = x - (size - 1) / 2, y - (size - 1) / 2
    left, top = int(np.floor(x)), int(np.floor(y))
    fx, fy = np.float32(x - left), np.float32(y - top)
    inside = left >= 0 and left + size < width
    one = np.uint64(1)
    for row in range(size):
        v0 = np.uint64(min(max(top + row, 0), height - 1))
        v1 = np.uint64(min(max(top + row + 1, 0), height - 1))
        for column in range(size):
            u0 = np.uint64(left + column)
            u1 = u0 + one
            if not inside:
                u0 = np.uint64(min(max(left + column, 0), width - 1))
                u1 = np.uint64(min(max(left + column + 1, 0), width - 1))
            upper = image[v0, u0] + fx * (image[v0, u1] - image[v0, u0])
            lower = image[v1, u0] + fx * (image[v1, u1] - image[v1, u0])
            patch[np.uint64(row * size + column)] = upper + fy * (lower - upper)
    return True


def square_grid(size: int) -> Floats:
    """The offsets u and v (2, size^2) from a square patch's centre, in reading order."""
    v, u = np.indices((size, size)).reshape(2, -1) - (size - 1) / 2
    return np.array([u, v], np.float32)


@kernel
def sample_warped(
    image: Floats, x: float, y: float, A: Floats, grid: Floats, patch: Floats
) -> bool:
    """Fill `patch` at (x, y) + A (u, v) for a `square_grid`, if all of it is inside the image.

    The places are computed in a loop of their own, which the compiler can vectorize.
    """
    (height, width), half, n = image.shape, grid[0, -1], grid.shape[1]
    reach_x, reach_y = half * (abs(A[0, 0]) + abs(A[0, 1])), half * (abs(A[1, 0]) + abs(A[1, 1]))
    if not (reach_x <= x < width - 1.01 - reach_x and reach_y <= y < height - 1.01 - reach_y):
        return False
    a, b, x0 = np.float32(A[0, 0]), np.float32(A[0, 1]), np.float32(x)
    c, d, y0 = np.float32(A[1, 0]), np.float32(A[1, 1]), np.float32(y)
    fractions, corners = np.empty((2, n), np.float32), np.empty(n, np.uint32)
    for i in range(n):
        px, py = x0 + a * grid[0, i] + b * grid[1, i], y0 + c * grid[0, i] + d * grid[1, i]
        left, top = np.int32(px), np.int32(py)
        fractions[0, i], fractions[1, i] = px - np.float32(left), py - np.float32(top)
        corners[i] = top * np.int32(width) + left
    flat, right, down = image.reshape(-1), np.uint64(1), np.uint64(width)
    for i in range(n):
        at, fx = np.uint64(corners[i]), fractions[0, i]
        upper = flat[at] + fx * (flat[at + right] - flat[at])
        lower = flat[at + down] + fx * (flat[at + down + right] - flat[at + down])
        patch[i] = upper + fractions[1, i] * (lower - upper)
    return True


@kernel
def normalize(patch: Floats) -> np.float32:
    """Remove gain and offset in place: mean 0, length 1. Returns the length it had."""
    total = np.float32(0)
    for i in range(len(patch)):
        total += patch[i]
    mean = total / np.float32(len(patch))
    for i in range(len(patch)):
        patch[i] -= mean
    length = np.float32(np.sqrt(dot(patch, patch)) + 1e-3)
    for i in range(len(patch)):
        patch[i] /= length
    return length


@kernel
def dot(a: Floats, b: Floats) -> np.float32:
    """The scalar product; for two normalized patches, their correlation."""
    total = np.float32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def split_gradients(bordered: Floats, size: int, patch: Floats, by_x: Floats, by_y: Floats) -> None:
    """From a patch with a one-pixel border: the normalized inside (size^2,), and its gradients."""
    stride, one = np.uint64(size + 2), np.uint64(1)
    for row in range(size):
        for column in range(size):
            at, to = np.uint64((row + 1) * (size + 2) + column + 1), np.uint64(row * size + column)
            patch[to] = bordered[at]
            by_x[to] = bordered[at + one] - bordered[at - one]
            by_y[to] = bordered[at + stride] - bordered[at - stride]
    scale = np.float32(0.5 / normalize(patch))
    for i in range(len(patch)):
        by_x[i] *= scale
        by_y[i] *= scale


@kernel
def ignore_brightness(slope: Floats, patch: Floats) -> None:
    """Take from `slope` what a change of gain or offset of the normalized `patch` explains."""
    total = np.float32(0)
    for i in range(len(slope)):
        total += slope[i]
    mean, share = total / np.float32(len(slope)), dot(slope, patch)
    for i in range(len(slope)):
        slope[i] -= mean + share * patch[i]
