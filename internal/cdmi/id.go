package cdmi

import (
	"encoding/binary"
	"encoding/hex"
	"strings"
)

const (
	// enterprise is the number that RFC 5612 sets aside. The volume's random ID is
	// what makes an object ID unique.
	enterprise = 32473
	idLength   = 8 + 16 + 8

	// IDPrefix starts the URI that names an object by its ID.
	IDPrefix = "/cdmi_objectid/"
)

// ObjectID is the text form of an ID, in upper case.
type ObjectID string

// NewObjectID returns the ID of a volume's inode.
func NewObjectID(volume [16]byte, ino uint64) ObjectID {
	id := binary.BigEndian.AppendUint32(make([]byte, 0, idLength), enterprise)
	id = binary.BigEndian.AppendUint64(append(append(id, 0, idLength, 0, 0), volume[:]...), ino)
	binary.BigEndian.PutUint16(id[6:], crc16(id))
	return ObjectID(strings.ToUpper(hex.EncodeToString(id)))
}

// InodeOf returns the inode that text names, in any letter case, if it is an ID of this volume.
func InodeOf(text string, volume [16]byte) (ino uint64, ok bool) {
	id, err := hex.DecodeString(text)
	if err != nil || len(id) != idLength {
		return 0, false
	}
	ino = binary.BigEndian.Uint64(id[idLength-8:])
	return ino, strings.EqualFold(text, string(NewObjectID(volume, ino)))
}

// IDBytes returns the bytes of any system's ID, or nil. Its CRC is not checked: some systems have another.
func IDBytes(text string) []byte {
	id, err := hex.DecodeString(text)
	if err != nil || len(id) <= 8 || len(id) > 40 {
		return nil
	}
	return id
}

// crc16 is CRC-16/ARC.
func crc16(data []byte) (crc uint16) {
	for _, b := range data {
		crc ^= uint16(b)
		for range 8 {
			crc = crc>>1 ^ 0xA001*(crc&1)
		}
	}
	return crc
}
