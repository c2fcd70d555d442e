// Prints every change of a pattern: node client.js ws://127.0.0.1:8080/ '/test/*/*'
// A browser has WebSocket built in, and needs no import.
import WebSocket from "ws";

const [url, address] = process.argv.slice(2);
const edge = new WebSocket(url);

edge.onopen = () => {
  edge.send(JSON.stringify({ tx: 1, action: "authenticate", payload: null }));
  edge.send(JSON.stringify({ tx: 2, action: "subscribe", payload: { address } }));
};
/** @param {WebSocket.MessageEvent} event */
edge.onmessage = (event) => {
  const { action, payload } = JSON.parse(String(event.data));
  if (payload.status === 2) throw new Error(payload.reason);
  if (action === "notify") console.log(payload.address, JSON.stringify(payload.data));
  else console.error(action, payload.address ?? "");
};
