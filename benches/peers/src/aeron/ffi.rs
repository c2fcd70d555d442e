//! The part of Aeron's C interface that the workloads use, and safe handles for it.
//!
//! Nothing is ever closed, so every pointer stays valid until the process ends. The handles hold raw
//! pointers, which keeps them on one thread.

use anyhow::{Result, bail};
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ptr::null_mut;

type Handle = *mut c_void;
type OnFragment = extern "C" fn(*mut c_void, *const u8, usize, Handle);

const THREADING_MODE_INVOKER: c_int = 3;
const BACK_PRESSURED: i64 = -2;
const ADMIN_ACTION: i64 = -3;
const STREAM_ID: i32 = 1;
/// For each socket, and for the receiver's window.
const BUFFER_BYTES: usize = 2 << 20;

#[repr(C)]
struct Claim {
    frame_header: *mut u8,
    data: *mut u8,
    length: usize,
}

#[link(name = "aeron_driver_static", kind = "static")]
unsafe extern "C" {
    safe fn aeron_errmsg() -> *const c_char;

    fn aeron_driver_context_init(context: &mut Handle) -> c_int;
    fn aeron_driver_context_set_dir(context: Handle, folder: *const c_char) -> c_int;
    fn aeron_driver_context_set_threading_mode(context: Handle, mode: c_int) -> c_int;
    fn aeron_driver_context_set_term_buffer_sparse_file(context: Handle, sparse: bool) -> c_int;
    fn aeron_driver_context_set_socket_so_rcvbuf(context: Handle, bytes: usize) -> c_int;
    fn aeron_driver_context_set_socket_so_sndbuf(context: Handle, bytes: usize) -> c_int;
    fn aeron_driver_context_set_rcv_initial_window_length(context: Handle, bytes: usize) -> c_int;
    fn aeron_driver_init(driver: &mut Handle, context: Handle) -> c_int;
    fn aeron_driver_start(driver: Handle, is_turned_by_caller: bool) -> c_int;
    fn aeron_driver_main_do_work(driver: Handle) -> c_int;

    fn aeron_context_init(context: &mut Handle) -> c_int;
    fn aeron_context_set_dir(context: Handle, folder: *const c_char) -> c_int;
    fn aeron_context_set_use_conductor_agent_invoker(context: Handle, value: bool) -> c_int;
    fn aeron_context_set_pre_touch_mapped_memory(context: Handle, value: bool) -> c_int;
    fn aeron_init(client: &mut Handle, context: Handle) -> c_int;
    fn aeron_start(client: Handle) -> c_int;
    fn aeron_main_do_work(client: Handle) -> c_int;

    fn aeron_async_add_exclusive_publication(
        pending: &mut Handle,
        client: Handle,
        channel: *const c_char,
        stream: i32,
    ) -> c_int;
    fn aeron_async_add_exclusive_publication_poll(added: &mut Handle, pending: Handle) -> c_int;
    fn aeron_exclusive_publication_is_connected(publication: Handle) -> bool;
    fn aeron_exclusive_publication_try_claim(
        publication: Handle,
        length: usize,
        claim: &mut Claim,
    ) -> i64;
    fn aeron_buffer_claim_commit(claim: &mut Claim) -> c_int;

    fn aeron_async_add_subscription(
        pending: &mut Handle,
        client: Handle,
        channel: *const c_char,
        stream: i32,
        on_available: Option<extern "C" fn()>,
        on_available_state: *mut c_void,
        on_unavailable: Option<extern "C" fn()>,
        on_unavailable_state: *mut c_void,
    ) -> c_int;
    fn aeron_async_add_subscription_poll(added: &mut Handle, pending: Handle) -> c_int;
    fn aeron_subscription_image_count(subscription: Handle) -> c_int;
    fn aeron_subscription_image_at_index(subscription: Handle, index: usize) -> Handle;
    fn aeron_image_poll(image: Handle, each: OnFragment, state: *mut c_void, most: usize) -> c_int;
}

// Aeron's driver calls it.
#[link(name = "uuid")]
unsafe extern "C" {}

fn check(result: c_int) -> Result<usize> {
    if result < 0 {
        // SAFETY: it is this thread's own message, which ends with a zero.
        let message = unsafe { CStr::from_ptr(aeron_errmsg()) };
        bail!("Aeron: {}", message.to_string_lossy());
    }
    Ok(result as usize)
}

/// A media driver that runs only when it is turned.
pub struct Driver(Handle);

impl Driver {
    pub fn start(folder: &str) -> Result<Self> {
        let folder = CString::new(folder)?;
        let mut context = null_mut();
        let mut driver = null_mut();
        // SAFETY: each handle is used only after the call that sets it has succeeded. The name is copied.
        unsafe {
            check(aeron_driver_context_init(&mut context))?;
            check(aeron_driver_context_set_dir(context, folder.as_ptr()))?;
            check(aeron_driver_context_set_threading_mode(context, THREADING_MODE_INVOKER))?;
            check(aeron_driver_context_set_term_buffer_sparse_file(context, false))?;
            check(aeron_driver_context_set_socket_so_rcvbuf(context, BUFFER_BYTES))?;
            check(aeron_driver_context_set_socket_so_sndbuf(context, BUFFER_BYTES))?;
            check(aeron_driver_context_set_rcv_initial_window_length(context, BUFFER_BYTES))?;
            check(aeron_driver_init(&mut driver, context))?;
            check(aeron_driver_start(driver, true))?;
        }
        let driver = Self(driver);
        // A client waits for its first heartbeat.
        driver.turn()?;
        Ok(driver)
    }

    /// Gives how much it did.
    pub fn turn(&self) -> Result<usize> {
        // SAFETY: the driver has started.
        check(unsafe { aeron_driver_main_do_work(self.0) })
    }
}

/// A client with no thread of its own, and its driver if that is in this process.
pub struct Client {
    handle: Handle,
    driver: Option<Driver>,
}

impl Client {
    pub fn start(folder: &str, driver: Option<Driver>) -> Result<Self> {
        let folder = CString::new(folder)?;
        let mut context = null_mut();
        let mut handle = null_mut();
        // SAFETY: each handle is used only after the call that sets it has succeeded. The name is copied.
        unsafe {
            check(aeron_context_init(&mut context))?;
            check(aeron_context_set_dir(context, folder.as_ptr()))?;
            check(aeron_context_set_use_conductor_agent_invoker(context, true))?;
            check(aeron_context_set_pre_touch_mapped_memory(context, true))?;
            check(aeron_init(&mut handle, context))?;
            check(aeron_start(handle))?;
        }
        Ok(Self { handle, driver })
    }

    pub fn has_driver(&self) -> bool {
        self.driver.is_some()
    }

    /// Sends and receives datagrams, if the driver is in this process.
    #[inline]
    pub fn turn_driver(&self) -> Result<()> {
        if let Some(driver) = &self.driver {
            driver.turn()?;
        }
        Ok(())
    }

    /// Also takes the driver's answers, and tells it that this client is alive.
    pub fn turn_all(&self) -> Result<()> {
        self.turn_driver()?;
        // SAFETY: the client has started.
        check(unsafe { aeron_main_do_work(self.handle) })?;
        Ok(())
    }

    /// Returns once it has a subscriber.
    pub fn publish(&self, channel: &str) -> Result<Publication> {
        let channel = CString::new(channel)?;
        let mut pending = null_mut();
        let mut added = null_mut();
        // SAFETY: the channel is copied. `pending` is polled only until it fails or sets `added`.
        unsafe {
            let uri = channel.as_ptr();
            check(aeron_async_add_exclusive_publication(
                &mut pending,
                self.handle,
                uri,
                STREAM_ID,
            ))?;
            while check(aeron_async_add_exclusive_publication_poll(&mut added, pending))? == 0 {
                self.turn_all()?;
            }
            while !aeron_exclusive_publication_is_connected(added) {
                self.turn_all()?;
            }
        }
        Ok(Publication(added))
    }

    /// Returns once it has a publisher.
    pub fn subscribe(&self, channel: &str) -> Result<Image> {
        let channel = CString::new(channel)?;
        let mut pending = null_mut();
        let mut added = null_mut();
        // SAFETY: the channel is copied. `pending` is polled only until it fails or sets `added`.
        // Only a turn of the client can remove an image, and the one that is returned is retained.
        unsafe {
            check(aeron_async_add_subscription(
                &mut pending,
                self.handle,
                channel.as_ptr(),
                STREAM_ID,
                None,
                null_mut(),
                None,
                null_mut(),
            ))?;
            while check(aeron_async_add_subscription_poll(&mut added, pending))? == 0 {
                self.turn_all()?;
            }
            while check(aeron_subscription_image_count(added))? == 0 {
                self.turn_all()?;
            }
            Ok(Image(aeron_subscription_image_at_index(added, 0)))
        }
    }
}

/// Every message is two words.
pub type Message = [u64; 2];

pub struct Publication(Handle);

impl Publication {
    /// Writes the message straight into the log. Gives false if there is no room yet.
    #[inline]
    pub fn try_send(&self, message: Message) -> Result<bool> {
        let mut claim = Claim { frame_header: null_mut(), data: null_mut(), length: 0 };
        let length = size_of::<Message>();
        // SAFETY: the publication has been added.
        match unsafe { aeron_exclusive_publication_try_claim(self.0, length, &mut claim) } {
            BACK_PRESSURED | ADMIN_ACTION => return Ok(false),
            code @ ..0 => bail!("Aeron refused a message with code {code}"),
            _ => {}
        }
        // SAFETY: the claim succeeded, so `data` has room for a message until it is committed.
        unsafe {
            claim.data.cast::<Message>().write_unaligned(message);
            aeron_buffer_claim_commit(&mut claim);
        }
        Ok(true)
    }
}

/// One publisher's messages, at a subscriber.
pub struct Image(Handle);

impl Image {
    /// Calls `each` for at most `most` messages, and gives how many there were.
    #[inline]
    pub fn poll<F: FnMut(Message)>(&self, most: usize, each: &mut F) -> Result<usize> {
        let state = std::ptr::from_mut(each).cast();
        // SAFETY: the image is retained, and `state` is the `F` that `on_fragment` takes it for.
        check(unsafe { aeron_image_poll(self.0, on_fragment::<F>, state, most) })
    }
}

extern "C" fn on_fragment<F: FnMut(Message)>(
    state: *mut c_void,
    data: *const u8,
    length: usize,
    _header: Handle,
) {
    assert_eq!(length, size_of::<Message>());
    // SAFETY: Aeron lends `length` bytes at `data` for this call.
    let message = unsafe { data.cast::<Message>().read_unaligned() };
    // SAFETY: `Image::poll` made `state` from a unique borrow, which lasts for the whole poll.
    let each = unsafe { &mut *state.cast::<F>() };
    each(message);
}
