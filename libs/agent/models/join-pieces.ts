// A model sends its reply a token at a time, and each piece costs a trip through `fetch`'s streams, whatever its size.
import type { Dispatcher } from "undici";
import { Tick } from "#core/protocol";

/** Ten updates a second still look like typing. */
const tick = new Tick(100);
/** In every protocol the first word or thought is among these, so it never waits. */
const FIRST_PIECES = 8;
const MOST_HELD_BYTES = 16 * 1024;

/** An interceptor that hands a long response on in fewer pieces. Its end, or a failure, is not held up. */
export const joinPieces: Dispatcher.DispatcherComposeInterceptor = (dispatch) => (options, handler) => {
  const held: Buffer[] = [];
  let [pieces, heldBytes] = [0, 0];
  let compressed = false;
  let controller: Dispatcher.DispatchController;
  const flush = (): void => {
    heldBytes = 0;
    if (held.length > 0) handler.onResponseData?.(controller, Buffer.concat(held.splice(0)));
  };

  return dispatch(options, {
    onRequestStart: (...args) => handler.onRequestStart?.(...args),
    onResponseStart(given, status, headers, message) {
      // Unpacking takes time, and a failure would overtake what was held.
      compressed = headers["content-encoding"] !== undefined;
      handler.onResponseStart?.(given, status, headers, message);
    },
    onResponseData(given, piece) {
      controller = given;
      held.push(piece);
      heldBytes += piece.length;
      if (compressed || ++pieces <= FIRST_PIECES || heldBytes > MOST_HELD_BYTES) flush();
      else tick.next(flush);
    },
    onResponseEnd(...args) {
      flush();
      handler.onResponseEnd?.(...args);
    },
    onResponseError(...args) {
      flush();
      // A failure discards what has not been read, and some servers drop the connection right after their last word.
      setImmediate(() => handler.onResponseError?.(...args));
    },
  });
};
