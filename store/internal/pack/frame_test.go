package pack

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math/rand/v2"
	"testing"

	"cdmifs/store/internal/buffers"
	"cdmifs/store/internal/crypt"
	"cdmifs/store/internal/wire"
)

type codec struct {
	*Encoder
	*Decoder
}

func newCodec(t testing.TB) codec {
	t.Helper()
	encoder, encoderErr := NewEncoder(nil)
	decoder, err := NewDecoder(nil, 1)
	if err := errors.Join(encoderErr, err); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(decoder.Close)
	return codec{encoder, decoder}
}

func encode(c codec, plain []byte) []byte {
	encoded := c.Encode(Data, []Slot{{Hash(plain), uint32(len(plain))}}, plain)
	return append(bytes.Clone(encoded.Head.B), encoded.Tail...)
}

func decode(c codec, frame []byte) (Decoded, error) {
	stored := buffers.Get(len(frame))
	stored.B = append(stored.B, frame...)
	return c.Decode(stored)
}

func TestFramesShrinkOrStayRaw(t *testing.T) {
	codec, noise := newCodec(t), make([]byte, 300<<10)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	text := bytes.Repeat([]byte("some text "), 30<<10)
	if got := len(encode(codec, text)); got > len(text)/100 {
		t.Errorf("text takes %d bytes", got)
	}
	if !bytes.HasSuffix(encode(codec, noise), noise) {
		t.Error("noise is not stored raw")
	}
	// Noise must not keep the text that follows it from being compressed.
	mixed := append(bytes.Clone(noise[:200<<10]), text[:50<<10]...)
	if got := len(encode(codec, mixed)); got > 205<<10 {
		t.Errorf("noise and text take %d bytes", got)
	}
	for _, plain := range [][]byte{text, noise, mixed, {1}} {
		if decoded, err := decode(codec, encode(codec, plain)); err != nil || !bytes.Equal(decoded.Plain, plain) || decoded.TableDamaged {
			t.Errorf("%d bytes did not come back: %v", len(plain), err)
		}
	}
}

func TestNoFlippedByteGoesUnnoticed(t *testing.T) {
	codec, plain := newCodec(t), []byte("too short to compress")
	for at := range encode(codec, plain) {
		frame := encode(codec, plain)
		frame[at] ^= 0x10
		if decoded, err := decode(codec, frame); err == nil && !decoded.TableDamaged && bytes.Equal(decoded.Plain, plain) {
			t.Errorf("byte %d does not matter", at)
		}
	}
}

func FuzzDecode(f *testing.F) {
	codec := newCodec(f)
	f.Add(encode(codec, []byte("raw")))
	f.Add(encode(codec, bytes.Repeat([]byte("packed"), 100)))
	f.Fuzz(func(t *testing.T, frame []byte) {
		if at, length, _ := FindFrame(frame, 0); at+length > len(frame) {
			t.Fatalf("a frame of %d bytes at %d", length, at)
		}
		if decoded, err := decode(codec, frame); (err != nil && !errors.Is(err, wire.ErrCorrupt)) || len(decoded.Plain) > MaxFrame {
			t.Fatalf("%d bytes, %v", len(decoded.Plain), err)
		}
	})
}

func TestRandomLookingRepeatsAreFoundAgain(t *testing.T) {
	codec, noise := newCodec(t), make([]byte, 64<<10)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	encode(codec, noise)
	shrunk := 0
	for range 3 * retryEvery {
		if len(encode(codec, bytes.Repeat(noise, 4))) < 2*len(noise) {
			shrunk++
		}
	}
	if shrunk <= 2*retryEvery {
		t.Errorf("only %d frames were compressed", shrunk)
	}
}

func TestEveryByteOfAnEncryptedFrameIsCovered(t *testing.T) {
	plain, sealing, text := newCodec(t), newCodec(t), []byte("some text, and some text, and some text, and some text, and some text")
	key := crypt.NewKey()
	sealing.Encoder.key, sealing.Decoder.key = key, key
	for _, content := range [][]byte{text, text[:9]} {
		frame, id := encode(sealing, content), Hash(content)
		if decoded, err := decode(sealing, frame); err != nil || !bytes.Equal(decoded.Plain, content) || bytes.Contains(frame, id[:8]) || bytes.Contains(frame, text[:9]) {
			t.Fatalf("%q gives %x, and then %v", content, frame, err)
		}
		for at := range frame {
			forged := bytes.Clone(frame)
			if forged[at] ^= 1; at < 24 { // as anyone can
				binary.BigEndian.PutUint32(forged[24:], crc32.Checksum(forged[:24], castagnoli))
			}
			if _, err := decode(sealing, forged); !errors.Is(err, wire.ErrCorrupt) {
				t.Errorf("a change to byte %d gives %v", at, err)
			}
		}
	}
	if _, err := decode(sealing, encode(plain, text)); !errors.Is(err, wire.ErrCorrupt) {
		t.Errorf("a frame that is not encrypted gives %v", err)
	}
}
