// Package mmsg reads several datagrams from a socket in one system call, without allocating.
// The x/net package does so only for UDP's ordinary queue, and allocates each address.
package mmsg

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// header is the kernel's struct mmsghdr.
type header struct {
	unix.Msghdr
	length uint32
}

// Reader has room for a fixed number of datagrams. One goroutine may use it at a time.
type Reader struct {
	headers            []header
	payloads, controls [][]byte
}

// NewReader makes room for so many datagrams. A longer payload is cut short.
func NewReader(datagrams, payloadBytes, controlBytes int) *Reader {
	r := &Reader{headers: make([]header, datagrams), payloads: make([][]byte, datagrams), controls: make([][]byte, datagrams)}
	for i := range r.headers {
		r.payloads[i], r.controls[i] = make([]byte, payloadBytes), make([]byte, controlBytes)
		vector := &unix.Iovec{Base: unsafe.SliceData(r.payloads[i])}
		vector.SetLen(payloadBytes)
		r.headers[i].Msghdr = unix.Msghdr{Iov: vector, Iovlen: 1, Control: unsafe.SliceData(r.controls[i])}
	}
	return r
}

// Room is the most that one Read returns.
func (r *Reader) Room() int { return len(r.headers) }

// Read takes up to most of the datagrams that wait, and returns how many. It never
// blocks: with none, the error is EAGAIN.
func (r *Reader) Read(fd, most, flags int) (int, error) {
	most = min(most, r.Room())
	for i := range most {
		r.headers[i].SetControllen(len(r.controls[i]))
	}
	n, _, errno := unix.Syscall6(unix.SYS_RECVMMSG, uintptr(fd), uintptr(unsafe.Pointer(&r.headers[0])), uintptr(most),
		uintptr(flags|unix.MSG_DONTWAIT), 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// Datagram returns one of those that the latest Read took.
func (r *Reader) Datagram(i int) (payload, control []byte) {
	h := &r.headers[i]
	return r.payloads[i][:h.length], r.controls[i][:h.Controllen]
}
