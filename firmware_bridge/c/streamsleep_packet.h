/* Writes streamsleep's binary sample packet, version 1 (docs/building/packets.md).
 *
 * C99 or C++, any byte order, no allocation. Publish each packet at QoS 1 to streamsleep/v1/{device}/eeg.
 *
 *     streamsleep_stream stream = {"boot-8f3a", 250.0, 1, STREAMSLEEP_MICROVOLTS, 0.02235f, 0};
 *     uint8_t packet[STREAMSLEEP_PACKET_BYTES(9, 1, 50, sizeof(int32_t))];
 *     size_t size = streamsleep_write_int32(&stream, packet, sizeof packet, samples, 50);
 *
 * SPDX-License-Identifier: MIT
 */
#ifndef STREAMSLEEP_PACKET_H
#define STREAMSLEEP_PACKET_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define STREAMSLEEP_HEADER_BYTES 32u
#define STREAMSLEEP_MAX_SESSION_BYTES 128u
#define STREAMSLEEP_MAX_CHANNELS 64u
#define STREAMSLEEP_MAX_PACKET_BYTES 1048576ul

/* The room that a packet of `count` samples per channel needs. */
#define STREAMSLEEP_PACKET_BYTES(session_bytes, channels, count, sample_bytes) \
    (STREAMSLEEP_HEADER_BYTES + (session_bytes) + (size_t)(channels) * (count) * (sample_bytes))

typedef char streamsleep_needs_ieee_754_sizes[sizeof(double) == 8 && sizeof(float) == 4 ? 1 : -1];

typedef enum {
    STREAMSLEEP_UNIT_UNKNOWN = 0, /* The scorer infers it from the amplitude. */
    STREAMSLEEP_MICROVOLTS = 1,
    STREAMSLEEP_MILLIVOLTS = 2,
    STREAMSLEEP_VOLTS = 3,
    STREAMSLEEP_NANOVOLTS = 4
} streamsleep_unit;

typedef struct {
    const char *session; /* UTF-8, and new whenever `index` starts again from 0. */
    double rate_hz;
    uint8_t channels;
    streamsleep_unit unit;
    float scale;    /* A sample times this is in `unit`. */
    uint64_t index; /* The next sample's position. Writing advances it; add any samples that you lose. */
} streamsleep_stream;

static inline uint8_t *streamsleep_put_(uint8_t *out, uint64_t value, size_t bytes) {
    for (; bytes > 0; bytes--, value >>= 8) *out++ = (uint8_t)value;
    return out;
}

static inline size_t streamsleep_write_(streamsleep_stream *stream, uint8_t *packet, size_t capacity, uint8_t flags,
                                        uint8_t sample_type, const void *samples, uint32_t count) {
    const size_t sample_bytes = sample_type == 1 ? 2u : 4u;
    const size_t session_bytes = stream->session ? strlen(stream->session) : 0;
    const uint64_t values = (uint64_t)stream->channels * count;
    const uint64_t size = STREAMSLEEP_HEADER_BYTES + session_bytes + values * sample_bytes;
    const uint8_t *in = (const uint8_t *)samples;
    uint8_t *out = packet;
    uint64_t rate_bits, value;
    uint32_t word;
    uint16_t half_word;

    if (session_bytes == 0 || session_bytes > STREAMSLEEP_MAX_SESSION_BYTES) return 0;
    if (stream->channels == 0 || stream->channels > STREAMSLEEP_MAX_CHANNELS) return 0;
    if (size > capacity || size > STREAMSLEEP_MAX_PACKET_BYTES || (count == 0 && flags == 0)) return 0;

    *out++ = 'S';
    *out++ = 'Z';
    *out++ = 1; /* version */
    *out++ = flags;
    *out++ = sample_type;
    *out++ = (uint8_t)stream->unit;
    *out++ = stream->channels;
    *out++ = (uint8_t)session_bytes;
    memcpy(&rate_bits, &stream->rate_hz, 8);
    out = streamsleep_put_(out, rate_bits, 8);
    out = streamsleep_put_(out, stream->index, 8);
    memcpy(&word, &stream->scale, 4);
    out = streamsleep_put_(out, word, 4);
    out = streamsleep_put_(out, count, 4);
    memcpy(out, stream->session, session_bytes);
    out += session_bytes;
    for (value = 0; value < values; value++, in += sample_bytes) {
        if (sample_bytes == 2) {
            memcpy(&half_word, in, 2);
            word = half_word;
        } else {
            memcpy(&word, in, 4);
        }
        out = streamsleep_put_(out, word, sample_bytes);
    }
    stream->index += count;
    return (size_t)size;
}

/* Each writer takes `count` samples per channel, interleaved: every channel of the first sample, then of the second.
 * It returns the packet's size, or 0, with nothing changed, if the packet does not fit or would not be valid. */

static inline size_t streamsleep_write_float(streamsleep_stream *stream, uint8_t *packet, size_t capacity,
                                             const float *samples, uint32_t count) {
    return streamsleep_write_(stream, packet, capacity, 0, 0, samples, count);
}

static inline size_t streamsleep_write_int16(streamsleep_stream *stream, uint8_t *packet, size_t capacity,
                                             const int16_t *samples, uint32_t count) {
    return streamsleep_write_(stream, packet, capacity, 0, 1, samples, count);
}

static inline size_t streamsleep_write_int32(streamsleep_stream *stream, uint8_t *packet, size_t capacity,
                                             const int32_t *samples, uint32_t count) {
    return streamsleep_write_(stream, packet, capacity, 0, 2, samples, count);
}

/* The last packet of a night: the scorer makes its labels final at once. */
static inline size_t streamsleep_write_end(streamsleep_stream *stream, uint8_t *packet, size_t capacity) {
    return streamsleep_write_(stream, packet, capacity, 1, 0, NULL, 0);
}

#endif /* STREAMSLEEP_PACKET_H */
